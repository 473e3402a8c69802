"""The pages behind the dashboard and the reports. Each holds everything that it needs."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib import resources
from string import Template
from typing import Any

from ryu_vnf_app.api.encoding import to_json

_COMMON_SCRIPTS = ("vendor/cytoscape.min.js", "dom.js", "layout.js", "map.js", "charts.js")


@cache
def _asset(name: str) -> str:
    return resources.files("ryu_vnf_app.api").joinpath(f"static/{name}").read_text(encoding="utf-8")


def render_page(report: dict[str, Any] | None) -> str:
    """Without a report, the page asks the controller that served it."""
    return fill_page("page.html", ("panels.js", "main.js"), (), report)


def fill_page(
    template: str, scripts: Sequence[str], styles: Sequence[str], report: dict[str, Any] | None
) -> str:
    """`scripts` and `styles` name files in static/, which follow those that all pages have."""
    script = "\n;".join(map(_asset, (*_COMMON_SCRIPTS, *scripts)))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; img-src data:"
    return Template(_asset(template)).substitute(
        policy=f"{policy}; form-action 'none'; base-uri 'none'" + ("" if report else "; connect-src 'self'"),
        style="".join(map(_asset, ("page.css", *styles))),
        script=script,
        # Without a `<`, no name can end the element that holds it.
        report=to_json(report).decode().replace("<", "\\u003c"),
    )
