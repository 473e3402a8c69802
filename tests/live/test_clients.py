"""Many clients behind a Linux router, judged by what the appliances of a stateful function see."""

from mininet_topos.shapes import Shape
from tests.live import faults
from tests.live.harness import wait_for
from tests.live.packets import Stream
from tests.live.test_routers import address, configure, move


def test_each_client_keeps_its_instance_while_instances_come_and_go(lab):
    lab.build(Shape(2, [(1, 2)], [1, 2, 1]))
    router, server, office = lab.hosts.values()
    router.run("sysctl", "-w", "net.ipv4.ip_forward=1")
    faults.vsctl("del-port", office.port_name)
    move(office.port_name, router)
    address(router, 1, 1)
    address(router, 3, 1, office.port_name)
    address(server, 1, 10)
    address(office, 3, 10)
    clients = [f"10.0.3.{number}" for number in range(11, 16)]
    configure(office, *(f"address add {each}/24 dev {office.interface}" for each in clients))
    boxes = [lab.appliance(f"ids-{letter}", "ids", 2) for letter in "abc"]
    lab.config["functions"]["ids"] = {"stateful": True, "capacity_mbps": 1}
    lab.config["functions"]["fw"] = {"run": {"kind": "stateful-firewall"}, "capacity_mbps": 1}
    lab.config["sites"] = [{"switch": 2}]
    lab.config["timers"] = {"stats_s": 0.2, "flow_idle_s": 1, "instance_idle_s": 0.5}
    lab.policy("office", ["fw", "ids"], symmetric=True, src="10.0.3.0/24")
    lab.start_controller()

    def join(number):
        """Each sends 0.37 Mbit/s with its answers, so two fill an instance."""
        own, listener = office.socket(), server.socket()
        own.bind((clients[number], 0))
        listener.bind((server.ip, 7000 + number))
        stream = Stream(lab.pump, own, listener, listener.getsockname(), 25, 880)
        lab.wait_for_answers(stream)

        def is_planned_as_measured():
            demands = lab.api("/v1/problem")["demands"]
            return all(0.34 < each["rate_mbps"] + each["reply_mbps"] < 0.5 for each in demands)

        wait_for(is_planned_as_measured, "the clients' rates")
        return stream

    streams = [join(number) for number in range(5)]
    assert len(faults.namespaces()) == 3 and all(box.headers() for box in boxes)
    with lab.no_loss(*streams):
        lab.kill_controller()
        lab.start_controller()
    for stream in streams[:4]:
        stream.per_second = 0
    with lab.no_loss(streams[4]):
        wait_for(lambda: len(faults.namespaces()) == 1, "the idle firewalls to stop")
    for stream in streams:
        lab.expect_chain(stream, ["ids"], symmetric=True)
    for client in clients:
        there = [box.id for box in boxes if any(each.src == client for each in box.headers(0))]
        back = [box.id for box in boxes if any(each.dst == client for each in box.headers(1))]
        assert there == back and len(there) == 1
