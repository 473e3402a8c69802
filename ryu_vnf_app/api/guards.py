"""Who may ask: the token, and the defences against web pages of other origins."""

from __future__ import annotations

import hmac
import ipaddress
from urllib.parse import urlsplit

from flask import Request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, Unauthorized

# They hold nothing about the network.
_PUBLIC = ("/", "/healthz", "/v1/openapi.json")


def admit(request: Request, token: str | None, read_token: str | None = None) -> None:
    host = request.headers.get("Host", "localhost")
    # By DNS rebinding, a page can reach loopback under its own name, and so as its own origin.
    if token is None and not _names_loopback(host):
        raise Forbidden("without `api.token`, the API answers only to localhost or a loopback address")
    if request.path in _PUBLIC and request.method in ("GET", "HEAD"):
        return
    origin = request.headers.get("Origin")
    foreign = origin is not None and origin.lower() not in (
        f"http://{host.lower()}",
        f"https://{host.lower()}",
    )
    if foreign or request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
        raise Forbidden("requests from pages of another origin are refused")
    if token is not None:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        may_change, may_read = (_is_token(given, each) for each in (token, read_token))
        if scheme.lower() != "bearer" or not (may_change or may_read):
            cause = "the token is wrong" if given else "a token is needed, as `Authorization: Bearer TOKEN`"
            raise Unauthorized(cause, www_authenticate=WWWAuthenticate("bearer"))
        if not may_change and request.method not in ("GET", "HEAD"):
            raise Forbidden("this is `api.read_token`, which allows only GET; the request needs `api.token`")


def _is_token(given: str, token: str | None) -> bool:
    # WSGI hands over a header's bytes as Latin-1.
    return token is not None and hmac.compare_digest(
        given.strip().encode("latin-1", "replace"), token.strip().encode()
    )


def _names_loopback(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False
