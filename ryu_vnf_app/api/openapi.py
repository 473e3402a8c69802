"""The OpenAPI document, from the endpoints and their models."""

from __future__ import annotations

from functools import cache
from http import HTTPStatus
from typing import Any, Callable

from pydantic import TypeAdapter

from ryu_vnf_app import __version__
from ryu_vnf_app.api.endpoints import ENDPOINTS, Endpoint, Failure


@cache
def openapi_document() -> dict[str, Any]:
    kinds: list[Any] = [
        Failure,
        *(kind for entry in ENDPOINTS for kind in (entry.returns, entry.body) if kind),
    ]
    schemas, definitions = TypeAdapter.json_schemas(
        [(kind, "validation", TypeAdapter(kind)) for kind in dict.fromkeys(kinds)],
        ref_template="#/components/schemas/{model}",
    )

    def content(kind: Any) -> dict[str, Any]:
        return {"content": {"application/json": {"schema": schemas[kind, "validation"]}}} if kind else {}

    paths: dict[str, dict[str, Any]] = {}
    for endpoint in ENDPOINTS:
        paths.setdefault(endpoint.path, {})[endpoint.method.lower()] = _operation(endpoint, content)
    return {
        "openapi": "3.1.0",
        "info": {"title": "ryu-vnf-app", "version": __version__},
        "paths": paths,
        "security": [{"token": []}, {}],
        "components": {
            "schemas": definitions["$defs"],
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer", "description": "Needed if `api.token` is set."}
            },
        },
    }


def _operation(endpoint: Endpoint, content: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    parameters: list[dict[str, Any]] = []
    if "{name}" in endpoint.path:
        parameters.append({"name": "name", "in": "path", "required": True, "schema": {"type": "string"}})
    if endpoint.query:
        for name, schema in endpoint.query.model_json_schema()["properties"].items():
            parameters.append(
                {"name": name, "in": "query", "description": schema["description"], "schema": schema}
            )
    responses = {
        str(code): {"description": HTTPStatus(code).phrase, **content(endpoint.returns)}
        for code in endpoint.codes
    }
    return {
        "operationId": endpoint.name,
        "summary": endpoint.summary,
        "parameters": parameters,
        **({"requestBody": {"required": True, **content(endpoint.body)}} if endpoint.body else {}),
        "responses": {**responses, "default": {"description": "A refusal or a failure", **content(Failure)}},
    }
