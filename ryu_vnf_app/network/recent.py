"""The frames that the controller has passed on in the last second or two, to know one that comes back."""

from __future__ import annotations

from ryu_vnf_app.model.wiring import Endpoint

_GENERATION_S = 1


class RecentFrames:
    def __init__(self) -> None:
        self._generations: list[dict[int, Endpoint | None]] = [{}, {}]
        self._since = 0.0

    def note(self, data: bytes, came_from: Endpoint | None) -> bool:
        """Returns whether the frame had been noted before."""
        key = hash(data)
        if any(key in generation for generation in self._generations):
            return True
        self._generations[0][key] = came_from
        return False

    def renew(self, data: bytes, came_from: Endpoint) -> None:
        """For a frame that is sent again: it must not be forgotten while this copy is under way."""
        self._generations[0][hash(data)] = came_from

    def came_from_elsewhere(self, data: bytes, at: Endpoint) -> bool:
        return any(generation.get(hash(data), at) != at for generation in self._generations)

    def tick(self, now: float) -> None:
        if now - self._since >= _GENERATION_S:
            self._generations, self._since = [{}, self._generations[0]], now
