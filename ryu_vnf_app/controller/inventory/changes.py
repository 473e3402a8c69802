"""What the inventory hands on to the later stages."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Optional

from ryu_vnf_app.model.wiring import Endpoint


@dataclass(frozen=True)
class Changes:
    """Since the inventory was last refreshed. Any of it may change the planner's snapshot too."""

    links_lost: frozenset[Endpoint] = frozenset()  # both ends of those that routes are to leave
    links_gained: frozenset[Endpoint] = frozenset()  # and of those that may now give a shorter way
    instances: frozenset[str] = frozenset()  # that have come, gone, failed, recovered or been rewired
    abilities: bool = False  # what switches can do, or how many rules they take
    configuration: bool = False
    policies: Optional[frozenset[str]] = frozenset()  # whose flows it concerns. None: all flows

    def then(self, later: Changes) -> Changes:
        """Both together."""
        return Changes(
            self.links_lost | later.links_lost,
            self.links_gained | later.links_gained,
            self.instances | later.instances,
            self.abilities or later.abilities,
            self.configuration or later.configuration,
            None if self.policies is None or later.policies is None else self.policies | later.policies,
        )
