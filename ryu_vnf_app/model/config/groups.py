"""Gives the policies and firewall rules of a configuration the addresses of the groups that they name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

from ryu_vnf_app.model.config.address_sets import AddressSet
from ryu_vnf_app.model.config.functions import FunctionConfig
from ryu_vnf_app.model.config.policies import Headers, Policy
from ryu_vnf_app.model.config.programs import Firewall, StatefulFirewall
from ryu_vnf_app.model.errors import FieldError

H = TypeVar("H", bound=Headers)
_MOST_PREFIXES = 200_000


class GroupLookup:
    """For one section of a configuration. Its methods raise FieldError, with the place in that section."""

    def __init__(self, groups: Mapping[str, AddressSet]) -> None:
        self._groups, self._prefixes = groups, 0

    def for_policy(self, policy: Policy, *path: int) -> Policy:
        """It keeps the names, to be shown and stored."""
        match = self._complete(policy.match, True, *path, "match")
        return policy if match is policy.match else policy.model_copy(update={"match": match})

    def for_function(self, name: str, function: FunctionConfig) -> FunctionConfig:
        """Its rules lose the names, which mean nothing to a driver."""
        run = function.run
        if not isinstance(run, (Firewall, StatefulFirewall)):
            return function
        rules = [self._complete(rule, False, name, "run", "rules", at) for at, rule in enumerate(run.rules)]
        return function.model_copy(update={"run": run.model_copy(update={"rules": rules})})

    def _complete(self, headers: H, keeps_names: bool, *path: str | int) -> H:
        ends = {}
        for end, addresses in (("src", headers.src), ("dst", headers.dst)):
            if addresses is not None and addresses.groups:
                found = self._look_up(addresses, *path, end)
                ends[end] = found if keeps_names else AddressSet.of(*found.prefixes)
        if not ends:
            return headers
        complete = headers.model_copy(update=ends)
        try:
            complete.require_an_ip_version()
        except FieldError as error:
            raise FieldError(error.cause, *path, *error.path) from None
        return complete

    def _look_up(self, addresses: AddressSet, *path: str | int) -> AddressSet:
        try:
            found = addresses.with_groups(self._groups)
        except ValueError as error:
            raise FieldError(str(error), *path) from None
        self._prefixes += len(found.prefixes)
        if self._prefixes > _MOST_PREFIXES:
            cause = (
                f"the groups that are named up to here have over {_MOST_PREFIXES:,} prefixes, counting each "
                "use. Join addresses into wider prefixes"
            )
            raise FieldError(cause, *path)
        return found
