"""What the configuration may call a switch."""

from __future__ import annotations

from ryu_vnf_app.model.layout import Layout
from ryu_vnf_app.model.status import TopologyStatus
from ryu_vnf_app.model.switch_names import name_switches
from ryu_vnf_app.model.wiring import switch_id


class Learned(TopologyStatus):
    """What the running controller knows of the network."""

    labels: dict[str, str]


def names_of(dpid: int | None, bridge: str, topology: Learned | None) -> set[int | str]:
    """Its label is the one that the running controller has, or else that of the layout file."""
    if dpid is None:
        return {bridge}
    label = (topology and topology.labels.get(switch_id(dpid))) or Layout().read().place(dpid, bridge).label
    return {dpid, *name_switches({dpid: (bridge, label)})[dpid].accepted}
