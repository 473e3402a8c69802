"""What the commands that ask a running controller share."""

from __future__ import annotations

import argparse
import json
import os
from collections import Counter
from contextlib import suppress
from functools import cached_property
from http import client
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from ryu_vnf_app.cli.tables import figure, printable
from ryu_vnf_app.model.errors import InputError, RunError

DEFAULT_URL = "http://127.0.0.1:8780"


def add_client_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("controller").add_argument
    add("--url", help=f"its API (default: $VNF_API, or else {DEFAULT_URL})")
    add("--token", help="its `api.token` (default: $VNF_TOKEN, which other users cannot see)")
    add("--json", action="store_true", help="print JSON, and nothing else")


def add_instance_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("instance", metavar="INSTANCE", help="its id, as `vnfctl status` lists it")
    add_client_arguments(parser)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=1))


def confirm(args: argparse.Namespace, message: str) -> None:
    print(json.dumps({"ok": True}) if args.json else printable(message))


def segment(name: str) -> str:
    return quote(name, safe="", errors="replace")


class Controller:
    """http.client knows no proxies and follows no redirects, so the token goes only where it was sent."""

    def __init__(self, args: argparse.Namespace, patience_s: float = 30) -> None:
        url = args.url or os.environ.get("VNF_API") or DEFAULT_URL
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        self._token = (args.token or os.environ.get("VNF_TOKEN") or "").strip()
        if not self._token.isprintable():
            raise InputError("the token holds a control character")
        try:
            parts = urlsplit(self.url)
            kind = {"http": client.HTTPConnection, "https": client.HTTPSConnection}[parts.scheme]
            if not parts.hostname:
                raise ValueError
            self._connection = kind(parts.hostname, parts.port, timeout=patience_s)
        except (KeyError, ValueError, client.InvalidURL):
            raise InputError(f"{url!r} is not an address such as {DEFAULT_URL}") from None
        self._prefix = f"{quote(parts.path)}/v1/"

    def get(self, path: str, **query: Any) -> Any:
        given = {key: value for key, value in query.items() if value is not None}
        return self.send("GET", f"{path}?{urlencode(given)}" if given else path)

    def send(self, method: str, path: str, body: Any = None) -> Any:
        headers = {"Content-Type": b"application/json"}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}".encode()
        try:
            self._connection.request(
                method, self._prefix + path, None if body is None else json.dumps(body), headers
            )
            response = self._connection.getresponse()
            code, data = response.status, response.read()
            answer = json.loads(data) if data or code not in (202, 204) else None
        except OSError as error:
            raise RunError(
                f"no controller answers at {self.url} ({error.strerror or error}). "
                "Start one with `vnfctl run FILE`, or give its address with --url or VNF_API"
            ) from None
        except (client.HTTPException, ValueError):
            raise RunError(f"what answers at {self.url} is not a controller's API") from None
        finally:
            self._connection.close()
        if code >= 300:
            raise self._refusal(code, answer)
        return answer

    def _refusal(self, code: int, answer: Any) -> Exception:
        if not isinstance(answer, dict) or "error" not in answer:
            return RunError(f"what answers at {self.url} is not a controller's API (status {code})")
        message = "\n".join(map(printable, str(answer["error"]).split("\n")))
        if code == 401:
            return InputError(
                f"{message if self._token else 'a token is needed'}: give it with VNF_TOKEN or --token"
            )
        return InputError(message) if code < 500 else RunError(message)

    @cached_property
    def _switch_names(self) -> dict[str, str]:
        switches = self.get("topology")["switches"]
        bridges = Counter(switch["name"] for switch in switches)
        names, labels = {}, {}
        with suppress(InputError):  # an older controller has none
            labels = self.get("labels")
        for switch in switches:
            bridge = switch["name"] if bridges[switch["name"]] == 1 else switch["id"]
            names[switch["id"]] = names[bridge] = labels.get(switch["id"], bridge)
        return names

    def switch(self, reference: str | None) -> str | None:
        """The name that a switch is shown by, for its id, its bridge or its side node in a plan."""
        return self._switch_names.get(reference.removesuffix("/wired"), reference) if reference else None

    def walk(self, route: dict[str, Any]) -> str:
        """Such as `s1 > s2 [fw-1] > s3`."""
        steps = []
        for hop, switch in enumerate(route["walk"]):
            stops = ", ".join(stop["instance"] for stop in route["stops"] if stop["hop"] == hop)
            steps.append(f"{self.switch(switch)} [{stops}]" if stops else str(self.switch(switch)))
        return " > ".join(steps) + (f" ({route['share']:.0%})" if route["share"] < 1 else "")


def cost_and_gap(cost: float | None, lower_bound: float | None) -> str:
    if cost is None:
        return "no plan yet"
    if lower_bound is None:
        return figure(cost)
    return f"{figure(cost)}, gap {max(0, 1 - lower_bound / cost) if cost else 0:.1%}"


def flow_title(flow: dict[str, Any]) -> str:
    return f"{flow['policy'] or 'no policy'}: {flow['src']} > {flow['dst']}"
