"""What a site's driver is asked for, and what follows when its machine is out of reach."""

from tests.controller.simulation import Network

CONTAINER = {"kind": "container", "image": "ids"}


def line(tmp_path, **function):
    """Switch 1 is the best site for the hosts 1 to 3. Host 1 sends to host 2."""
    net = Network(0, [(1, 2)], [1, 1, 1], tmp_path)
    net.config["sites"] = [{"switch": 1, "host": "one"}, {"switch": 2, "host": "two"}]
    net.config["functions"]["f"] = {"run": {"kind": "counter"}, **function}
    net.policy("all", ["f"], symmetric=True)
    net.streams = [(net.hosts[1], net.hosts[2], 80, 1)]
    return net


def started(net):
    net.start()
    net.settle()
    return net


def test_no_start_is_tried_on_an_unreachable_machine_until_it_is_back(tmp_path):
    net = line(tmp_path)
    net.unreachable_sites.add(1)
    started(net).run(20)
    assert [spec.dpid for spec in net.starts] == [2]
    assert net.alarms("driver") == ["the instances on s1 cannot be listed: no route to host"]
    net.unreachable_sites.clear()
    net.config["sites"].pop()
    net.reload()
    net.until(lambda: net.reach(*net.streams[0][:3]) == ["f-s1-1"])
    net.until(lambda: not net.alarms("driver"))


def test_the_instances_of_an_unreachable_machine_keep_their_flows_and_new_ones_start_elsewhere(tmp_path):
    net = started(line(tmp_path, max_flows=1))
    net.unreachable_sites.add(1)
    net.until(lambda: net.alarms("driver"))
    net.streams.append((net.hosts[3], net.hosts[2], 80, 1))
    for _ in range(400):
        net.tick()
        assert net.reach(*net.streams[0][:3]) == ["f-s1-1"]
    assert net.reach(*net.streams[1][:3]) == ["f-s2-1"]
    assert [spec.dpid for spec in net.starts] == [1, 2]


def test_a_nat_that_could_not_be_stopped_does_not_share_its_address_when_it_is_found_again(tmp_path):
    net = started(line(tmp_path, run={"kind": "nat", "addresses": ["10.0.9.1"]}, drain_timeout_s=1))
    net.unreachable_sites.add(1)
    net.until(lambda: net.alarms("driver"))
    net.operations.drain("f-s1-1")
    net.until(lambda: net.reach(*net.streams[0][:3]) == ["f-s2-1"])
    net.unreachable_sites.clear()
    net.until(lambda: "f-s1-1" in net.controller.world.instances)
    assert net.controller.world.instances["f-s1-1"].retired
    net.until(lambda: list(net.managed) == ["f-s2-1"])


def test_a_driver_is_told_the_resources_that_hold_at_its_site(tmp_path):
    net = started(line(tmp_path, resources={"cpu": 1}, sites=["s1"], at={"s1": {"resources": {"cpu": 3}}}))
    assert [spec.settings.resources for spec in net.starts] == [{"cpu": 3}]


def test_new_limits_replace_a_container_but_no_other_instance(tmp_path):
    for run, starts in ((CONTAINER, [64, 128]), ({"kind": "counter"}, [64])):
        net = started(line(tmp_path / run["kind"], run=run, resources={"ram": 64}))
        net.config["functions"]["f"]["resources"] = {"ram": 128}
        net.config["sites"][0]["engine"] = "docker"  # only for the instances to come
        net.reload()
        net.settle()
        net.until(lambda net=net: len(net.managed) == 1, seconds=6)  # its successor is on probation
        assert [spec.settings.resources["ram"] for spec in net.starts] == starts


def test_a_drained_nat_gives_its_only_address_to_its_successor_when_its_time_is_over(tmp_path):
    net = started(line(tmp_path, run={"kind": "nat", "addresses": ["10.0.9.1"]}, drain_timeout_s=3))
    net.operations.drain("f-s1-1")
    assert 3 <= net.until(lambda: net.reach(*net.streams[0][:3]) != ["f-s1-1"]) < 3.2
    net.until(lambda: net.reach(*net.streams[0][:3]) == ["f-s1-2"], seconds=2)
    assert list(net.managed) == ["f-s1-2"]


def test_a_restart_reaches_a_stored_site_as_the_configuration_now_says(tmp_path):
    net = started(line(tmp_path))
    net.until(lambda: net.store.state.sites)
    net.kill()
    net.config["sites"][0]["ssh"] = {"port": 2222}
    net.start()
    assert net.controller.pool.sites.drivers[1].site.ssh.port == 2222


def test_a_tap_outlives_a_switch_that_is_given_up_and_still_forwards(tmp_path):
    net = Network(0, [(1, 2)], [2, 2], tmp_path)
    net.config["timers"] = {"instance_idle_s": 1}
    net.config["functions"]["log"] = {"run": {"kind": "counter"}, "tap": True}
    net.config["sites"] = [{"switch": 2}]
    net.policy("web", ["log"], {"proto": "udp", "dst_port": 80})
    net.streams = [(*net.hosts.values(), 80, 1)]
    net.start()
    net.settle()
    net.switches[2].reachable = False
    net.close(2)
    net.run(8)
    assert net.reach(*net.streams[0][:3]) == ["log-s2-1"]
    net.switches[2].reachable, net.streams = True, []
    net.until(lambda: not net.managed, 60)
