"""What each controller does every second, so that it could take over without a surprise."""

from __future__ import annotations

import json

from ryu_vnf_app.cluster.contents import Merger
from ryu_vnf_app.cluster.election import Tenure
from ryu_vnf_app.cluster.etcd import Etcd
from ryu_vnf_app.cluster.history import short_hash
from ryu_vnf_app.controller.admin.reloading import with_policies
from ryu_vnf_app.model.config import Config, Policy
from ryu_vnf_app.model.errors import InputError


def _digests(config: Config) -> dict[str, str]:
    """Of the sections that decide where packets go. Paths to SSH's files may differ between machines."""
    sections = config.model_dump(
        mode="json",
        exclude_defaults=True,
        include={"groups", "policies", "functions", "appliances", "sites", "switches", "labels"},
        exclude={"sites": {"__all__": {"ssh"}}},
    )
    return {name: short_hash(json.dumps(content, sort_keys=True)) for name, content in sections.items()}


class Upkeep:
    """For one configuration. A large one takes long to hash and to validate, so neither is done each time."""

    def __init__(self, etcd: Etcd, config: Config) -> None:
        self._etcd, self._config, self._digests = etcd, config, _digests(config)
        self._tried: list[Policy] = []  # the API's policies
        self._misfit: dict[str, str] = {}

    def run(self, merger: Merger, tenure: Tenure | None) -> dict[str, str]:
        """Returns the alarms that hold, by subject. Raises RunError."""
        etcd, damage = self._etcd, merger.contents.damage
        if tenure is not None and merger.taken:
            tenure.end()  # a controller reads its state only when it starts
        if damage is not None:
            return {
                "state": f"the state in etcd is damaged ({damage[0]}); the next leader would set it aside"
            }
        published = etcd.get("configuration")
        if tenure is not None:
            text = json.dumps({"version": 1, "sections": self._digests}, sort_keys=True).encode()
            if published is None or published.value != text:
                etcd.change({"leader": tenure.revision}, {"configuration": text})
            return dict(merger.refused)
        alarms = dict(self._alarm_about(merger.state.policies))
        if published is not None and (differing := _differing(self._digests, published.value)):
            alarms["configuration"] = (
                f"this controller's file differs from the leader's in {', '.join(differing)}, so taking over "
                "would change the network. Give all the same file, and reload each"
            )
        return alarms

    def _alarm_about(self, policies: list[Policy]) -> dict[str, str]:
        if policies != self._tried:
            self._tried, self._misfit = policies, {}
            try:
                with_policies(self._config, policies)
            except InputError as error:
                self._misfit = {"policies": f"this controller could not take over: {error}"}
        return self._misfit


def _differing(ours: dict[str, str], published: bytes) -> list[str]:
    try:
        theirs = dict(json.loads(published)["sections"])
    except (ValueError, LookupError, TypeError):
        return []  # the leader is about to write it again
    return sorted(f"`{name}`" for name in ours.keys() | theirs.keys() if ours.get(name) != theirs.get(name))
