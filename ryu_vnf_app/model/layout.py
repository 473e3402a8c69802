"""The layout file, which says what switches do not know themselves: their labels, places and real speeds."""

from __future__ import annotations

import logging
import os
from typing import Annotated, Optional

from pydantic import Field, TypeAdapter

from ryu_vnf_app.model.base import Record
from ryu_vnf_app.model.wiring import switch_id

log = logging.getLogger(__name__)


class Place(Record):
    label: Optional[str] = None
    latitude: Optional[float] = Field(None, ge=-90, le=90)
    longitude: Optional[float] = Field(None, ge=-180, le=180)
    port_mbps: dict[int, Annotated[float, Field(gt=0, allow_inf_nan=False)]] = Field(default_factory=dict)


class Layout:
    """The file that VNF_LAYOUT names. While it is missing or damaged, its last contents hold."""

    def __init__(self) -> None:
        self._path = os.environ.get("VNF_LAYOUT")
        self._stamp: float | None = None
        self._places: dict[str, Place] = {}

    def read(self) -> Layout:
        """Reads the file again if it has changed."""
        if not self._path:
            return self
        stamp = os.path.getmtime(self._path) if os.path.exists(self._path) else 0
        if stamp != self._stamp:
            self._stamp = stamp
            try:
                with open(self._path, encoding="utf-8-sig") as stream:
                    self._places = TypeAdapter(dict[str, Place]).validate_json(stream.read())
            except (OSError, ValueError) as error:
                log.warning("the layout %s is not used: %r", self._path, str(error))
        return self

    def place(self, dpid: int, bridge: str) -> Place:
        return self._places.get(switch_id(dpid)) or self._places.get(bridge) or _NOWHERE


_NOWHERE = Place()
