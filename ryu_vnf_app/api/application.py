"""The Flask application over a controller's operations."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial
from typing import Any, Callable

from flask import Flask, Response, request
from pydantic import BaseModel
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge
from werkzeug.routing import PathConverter

from ryu_vnf_app.api.encoding import json_pieces, to_json
from ryu_vnf_app.api.endpoints import ENDPOINTS, Endpoint, Reply
from ryu_vnf_app.api.guards import admit
from ryu_vnf_app.api.live_view import live_view
from ryu_vnf_app.api.metrics import CONTENT_TYPE, exposition
from ryu_vnf_app.api.openapi import openapi_document
from ryu_vnf_app.api.page import render_page
from ryu_vnf_app.formats.document import parse_json
from ryu_vnf_app.formats.faults import build
from ryu_vnf_app.formats.text import Source
from ryu_vnf_app.model.errors import InputError, InvalidPlan, RunError
from ryu_vnf_app.model.layout import Layout
from ryu_vnf_app.model.status import Conflict, NotFound, Operations

MAX_BODY_BYTES = 64 << 10

_CODES = {InputError: 400, NotFound: 404, Conflict: 409, RunError: 503, InvalidPlan: 503}

log = logging.getLogger(__name__)


class _AnyName(PathConverter):
    regex = "(?s:.+?)"  # names may hold slashes, even at the start
    part_isolating = False


def create_app(
    operations: Operations,
    token: str | None = None,
    pause: Callable[[], None] = lambda: None,
    read_token: str | None = None,
) -> Flask:
    """`pause` lets the controller run between the pieces of a long answer."""
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES
    app.url_map.merge_slashes = False
    app.url_map.converters["name"] = _AnyName
    app.before_request(lambda: admit(request, token, read_token))
    app.after_request(_add_safety_headers)
    app.register_error_handler(Exception, _failure)
    layout = Layout()

    def stream(content: Any, code: int = 200, headers: dict[str, str] | None = None) -> Response:
        return Response(json_pieces(content, pause), code, headers, mimetype="application/json")

    def answer(endpoint: Endpoint, **names: str) -> Response:
        result = endpoint.handler(operations, *names.values(), *_arguments(endpoint))
        if isinstance(result, Reply):
            return stream(result.content, result.code, result.headers)
        return Response(status=endpoint.codes[0]) if endpoint.returns is None else stream(result)

    for endpoint in ENDPOINTS:
        rule = endpoint.path.replace("{name}", "<name:name>")
        app.add_url_rule(rule, endpoint.name, partial(answer, endpoint), methods=[endpoint.method])

    @app.get("/v1/openapi.json")
    def openapi() -> Response:
        return stream(openapi_document())

    @app.get("/healthz")
    def health() -> Response:
        summary = operations.summary()
        return stream(
            {"status": "ok", "ready": summary.ready, **({"role": summary.role} if summary.role else {})}
        )

    @app.get("/metrics")
    def metrics() -> Response:
        return Response(exposition(operations), content_type=CONTENT_TYPE)

    @app.get("/")
    def dashboard() -> str:
        return render_page(None)

    @app.get("/dashboard/view")
    def view() -> Response:
        search, selected = request.args.get("search", ""), request.args.get("flow")
        return stream(live_view(operations, layout.read(), search, selected, pause))

    return app


def _arguments(endpoint: Endpoint) -> Iterator[BaseModel]:
    if endpoint.query:
        yield build(endpoint.query, request.args.to_dict())
    if endpoint.body:
        try:
            text = request.get_data().decode("utf-8-sig")
        except UnicodeDecodeError:
            raise InputError("the body must be JSON in UTF-8") from None
        if not text.strip():
            raise InputError("this request needs a JSON body, with a Content-Length")
        yield build(endpoint.body, parse_json(Source("body", text)))


def _add_safety_headers(response: Response) -> Response:
    response.headers["X-Content-Type-Options"] = "nosniff"
    response.headers["X-Frame-Options"] = "DENY"
    response.headers["Cache-Control"] = "no-store"
    return response


def _failure(error: Exception) -> Response:
    code = next((code for kind, code in _CODES.items() if isinstance(error, kind)), None)
    message, headers = str(error), []
    if isinstance(error, HTTPException):
        code, message, headers = error.code, error.description or error.name, error.get_headers()
        if isinstance(error, RequestEntityTooLarge):
            message = f"the body is larger than the limit of {MAX_BODY_BYTES >> 10} KiB"
    elif code is None:
        log.error("the API failed on %s %r", request.method, request.path, exc_info=error)
        code, message = 500, "the controller failed on this request; its log has the details"
    printable = message.encode(errors="backslashreplace").decode()
    return Response(to_json({"error": printable}), code, headers, content_type="application/json")
