"""What the `netns` driver notes of an instance, so that a later controller can adopt it."""

from __future__ import annotations

from functools import lru_cache
from ipaddress import IPv4Address
from typing import Literal, Optional

from ryu_vnf_app.model.base import Record


class Note(Record):
    version: Literal[1] = 1
    id: str
    function: str
    revision: str
    addresses: tuple[IPv4Address, ...]
    ports: tuple[str, ...]
    has_program: bool
    engine: Optional[str] = None  # if the program is a container

    def text(self) -> str:
        """Without an absent `engine`, for which the first release would not read the note."""
        return self.model_dump_json(exclude_none=True)


@lru_cache(maxsize=1024)  # a NAT's may have thousands of addresses, and each survey reads it three times
def read_note(text: bytes) -> Note:
    return Note.model_validate_json(text)
