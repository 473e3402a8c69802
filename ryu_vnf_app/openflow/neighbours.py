"""What other applications in the same manager see of the packet-ins that our rules cause."""

from __future__ import annotations

from typing import Any

from ryu_vnf_app.openflow.framework import events, handler, manager, parser
from ryu_vnf_app.openflow.session import HEADER, PACKET_IN, VERSION

_MOST_QUEUED = 64  # an application's queue blocks at 128


def show_to_topology(datapath: Any, body: bytes) -> None:
    """Lets the manager's own discovery, which `rest_topology` and `gui_topology` ask, learn of a host.

    No other application gets the packet: a learning switch would send it on, past its chain.
    """
    discovery = manager.lookup_service_brick("switches")
    if discovery is not None and discovery.events.qsize() < _MOST_QUEUED:
        head = VERSION, PACKET_IN, HEADER.size + len(body), 0
        message = parser.msg(datapath, *head, HEADER.pack(*head) + body)
        if message is not None:
            discovery.send_event("switches", events.ofp_msg_to_ev(message), handler.MAIN_DISPATCHER)
