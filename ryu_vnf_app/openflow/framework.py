"""Ryu or os-ken, whichever manager is running. They differ in little but their names."""

from __future__ import annotations

import importlib
import sys
from typing import Any

NAME = "ryu" if "ryu.base.app_manager" in sys.modules else "os_ken"


def _module(name: str) -> Any:
    return importlib.import_module(f"{NAME}.{name}")


manager = _module("base.app_manager")  # first, since it and the listener import each other
hub = _module("lib.hub")
handler = _module("controller.handler")
events = _module("controller.ofp_event")
listener = _module("controller.controller")
flags = _module("cfg").CONF
parser = _module("ofproto.ofproto_parser")
App: Any = getattr(manager, "RyuApp" if NAME == "ryu" else "OSKenApp")
