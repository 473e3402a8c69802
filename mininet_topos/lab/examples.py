"""Finds the example configurations."""

from __future__ import annotations

from importlib import metadata
from pathlib import Path

from ryu_vnf_app.model.errors import RunError


def example(name: str) -> Path:
    """In a checkout's configs/, or where pip put it: share/ryu-vnf-app/configs/ of the environment."""
    in_checkout = Path(__file__).resolve().parents[2] / "configs" / name
    if in_checkout.exists():
        return in_checkout
    for file in metadata.files("ryu-vnf-app") or []:
        if file.parts[-2:] == ("configs", name):
            return Path(str(file.locate())).resolve()
    raise RunError(f"the example {name} is missing from this installation")
