"""The one page behind the dashboard and the reports. It holds everything that it needs."""

from __future__ import annotations

import base64
import hashlib
from functools import cache
from importlib import resources
from string import Template
from typing import Any

from ryu_vnf_app.api.encoding import to_json

_SCRIPTS = ("vendor/cytoscape.min.js", "dom.js", "layout.js", "map.js", "charts.js", "panels.js", "main.js")


@cache
def _asset(name: str) -> str:
    return resources.files("ryu_vnf_app.api").joinpath(f"static/{name}").read_text(encoding="utf-8")


def render_page(report: dict[str, Any] | None) -> str:
    """Without a report, the page asks the controller that served it."""
    script = "\n;".join(map(_asset, _SCRIPTS))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; img-src data:"
    return Template(_asset("page.html")).substitute(
        policy=f"{policy}; form-action 'none'; base-uri 'none'" + ("" if report else "; connect-src 'self'"),
        style=_asset("page.css"),
        script=script,
        # Without a `<`, no name can end the element that holds it.
        report=to_json(report).decode().replace("<", "\\u003c"),
    )
