"""What all stored models share."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from ryu_vnf_app.model.errors import FieldError

Name = Annotated[str, Field(min_length=1, max_length=200)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=0)]
MOST_MBPS = 1e15  # beyond any network, and far from where sums and products of rates overflow


class Record(BaseModel):
    """Immutable, and strict about unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, defer_build=True)


def require_unique(values: Iterable[Hashable], what: str, section: str, key: str) -> None:
    seen = set()
    for index, value in enumerate(values):
        if value in seen:
            raise FieldError(f"{what} {value!r} is defined twice", section, index, key)
        seen.add(value)
