"""Joins a configuration with the API's policies, and tells the operator what a reload has done."""

from __future__ import annotations

from collections.abc import Sequence

from ryu_vnf_app.controller.journal import Journal
from ryu_vnf_app.formats.faults import Fault, build
from ryu_vnf_app.model import InputError
from ryu_vnf_app.model.config import Config, Policy
from ryu_vnf_app.model.config.excesses import excesses_of_lists

_NEEDS_RESTART = ("state_dir", "cluster", "api", "openflow.listen", "openflow.port", "openflow.tls")
_MOST_CHANGES_TOLD = 20


def with_policies(config: Config, added: Sequence[Policy]) -> Config:
    """The API's policies come before the file's. Where a name is in both, the file's policy holds."""
    named = {policy.name for policy in config.policies}
    first = [policy for policy in added if policy.name not in named]
    if not first:
        return config
    try:
        joined = build(Config, {**dict(config), "policies": [*first, *config.policies]})
        for excess in excesses_of_lists(joined.policies):
            raise InputError(str(Fault(excess.path, excess.cause)))
        return joined
    except InputError as error:
        names = ", ".join(policy.name for policy in first)
        raise InputError(f"with the policies of the API ({names}) first: {error}") from None


def _setting(config: Config, path: str) -> object:
    value: object = config
    for key in path.split("."):
        value = getattr(value, key)
    return value


def note_refused_reload(journal: Journal, error: InputError) -> None:
    journal.set_alarms("reload", {})  # so that it is raised anew
    journal.set_alarms(
        "reload", {"file": f"the configuration was not reloaded, and the old one holds: {error}"}
    )


def needing_restart(config: Config, at_start: Config) -> dict[str, str]:
    fixed = [path for path in _NEEDS_RESTART if _setting(config, path) != _setting(at_start, path)]
    return {path: f"the change of `{path}` takes effect at the next start" for path in fixed}


def note_reload(journal: Journal, config: Config, at_start: Config, changes: list[str]) -> None:
    journal.set_alarms("reload", needing_restart(config, at_start))
    journal.counters["reloads"] += 1
    told = changes[:_MOST_CHANGES_TOLD]
    if len(changes) > len(told):
        told.append(f"and {len(changes) - len(told):,} more changes")
    journal.note("reload", f"the configuration was reloaded: {'; '.join(told) or 'nothing was changed'}")
