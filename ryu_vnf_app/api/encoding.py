"""Models, dataclasses and plain data as JSON."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import is_dataclass
from typing import Any, Callable

import pydantic_core
from pydantic import BaseModel

_ITEMS_PER_PIECE = 200


def to_json(value: Any) -> bytes:
    _build_serializers(value)
    return pydantic_core.to_json(value, inf_nan_mode="null")


def json_pieces(value: Any, pause: Callable[[], None]) -> Iterator[bytes]:
    """With a pause after every few hundred items of a list."""
    if not _holds_long_list(value):
        yield to_json(value)
    elif isinstance(value, list):
        for start in range(0, len(value), _ITEMS_PER_PIECE):
            yield (b"," if start else b"[") + to_json(value[start : start + _ITEMS_PER_PIECE])[1:-1]
            pause()
        yield b"]"
    else:
        for index, (key, item) in enumerate(_members(value).items()):
            yield (b"," if index else b"{") + to_json(key) + b":"
            yield from json_pieces(item, pause)
        yield b"}"


def _members(value: Any) -> dict[str, Any]:
    if isinstance(value, BaseModel):
        return {name: getattr(value, name) for name in type(value).model_fields}
    return value if isinstance(value, dict) else vars(value) if is_dataclass(value) else {}


def _holds_long_list(value: Any) -> bool:
    if isinstance(value, list):
        return len(value) > _ITEMS_PER_PIECE
    return any(map(_holds_long_list, _members(value).values()))


def _build_serializers(value: Any) -> None:
    """Models are built on first use, and one that was unpickled, or made inside another, has had none."""
    if isinstance(value, BaseModel):
        value.model_rebuild()
    elif not isinstance(value, (str, float, int)):
        for item in value if isinstance(value, (list, tuple)) else _members(value).values():
            _build_serializers(item)
