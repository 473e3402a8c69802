"""What an instance is told to forget after a move."""

from ipaddress import ip_network

import pytest

from ryu_vnf_app.controller.bindings.selections import to_forget
from ryu_vnf_app.controller.bindings.table import Bundle
from ryu_vnf_app.controller.routes import Role
from ryu_vnf_app.network.hosts import HostKey
from tests.controller.simulation import Network

STAYING, OTHER = HostKey(0, 1), HostKey(0, 2)


@pytest.mark.parametrize(("last_seen_at", "forgotten"), [(OTHER, True), (STAYING, False), (None, False)])
def test_a_client_is_forgotten_only_if_it_cannot_be_behind_a_host_that_stays(last_seen_at, forgotten):
    net = Network(0, [(1, 2)], [1, 2])
    net.start()
    world, client = net.controller.world, ip_network("192.0.2.7")
    staying = world.bindings.add(STAYING, Bundle(Role("fw")), 0, STAYING)
    moved = world.bindings.add(client, Bundle(Role("fw")), 0, last_seen_at)
    selection = to_forget(world, [moved], [staying])
    assert (selection and selection.clients) == ((client,) if forgotten else None)
