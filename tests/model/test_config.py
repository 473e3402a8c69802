import pytest
from pydantic import ValidationError

from ryu_vnf_app.model.config import Config
from ryu_vnf_app.model.config.nat_addresses import address_slots
from ryu_vnf_app.model.config.values import parse_port, parse_switch


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (10, 10),
        ("10", 10),
        ("0x10", 16),
        ("0000000000000010", 16),
        ("dpid:00001a", 26),
        ("00:00:00:00:00:00:01:00", 256),
        ("br0", "br0"),
    ],
)
def test_a_switch_is_read_as_it_was_meant(written, meant):
    assert parse_switch(written) == meant


@pytest.mark.parametrize("written", ["010", "1000000000000010", 1000000000000010])
def test_a_datapath_id_that_could_be_hex_or_decimal_is_refused(written):
    with pytest.raises(ValueError, match="hex or decimal"):
        parse_switch(written)


def test_ports_as_ovs_ofctl_prints_them():
    assert [parse_port(written) for written in (3, "3(s1-eth3):", "s1-eth3")] == [3, 3, "s1-eth3"]


def behind_one_nat(first, second, **rewrites):
    policies = [
        {"name": "a", "match": {"src": "10.0.0.1", **first}, "chain": ["nat", "ids"], "symmetric": True},
        {"name": "b", "match": {"src": "10.0.0.2", **second}, "chain": ["nat"], "symmetric": True},
    ]
    nat = {
        "id": "n",
        "function": "nat",
        "switch": 1,
        "ports": [1, 2],
        "rewrites": {"src": "10.0.0.250", **rewrites},
    }
    return Config(functions={"nat": {}, "ids": {}}, appliances=[nat], policies=policies)


def test_policies_that_look_the_same_behind_a_nat_need_an_address_each():
    with pytest.raises(ValidationError, match="cannot be told apart"):
        behind_one_nat({}, {"proto": "tcp"})
    assert address_slots(behind_one_nat({}, {}, by_policy={"b": "10.0.0.251"}).policies, "nat") == {
        "a": 0,
        "b": 1,
    }
    by_port = behind_one_nat({"proto": "tcp", "dst_port": 80}, {"proto": "tcp", "dst_port": 443})
    assert address_slots(by_port.policies, "nat") == {"a": 0, "b": 0}


def container(**settings):
    return {"functions": {"f": {"run": {"kind": "container", "image": "ids"}, **settings}}}


def cluster(**settings):
    return {"cluster": {"etcd": ["http://one:2379"], "name": "lab", **settings}}


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (container(resources={"ram": 4}), "in MiB, and at least 6"),
        (container(resources={"ram": 64, "memory": 64}), "keep one"),
        (container(at={"s1": {"resources": {"cpu": 0.001}}}), "in cores"),
        (container(run={"kind": "container", "image": "--privileged"}), "image"),
        (container(run={"kind": "container", "image": "ids", "volumes": ["rules:/rules"]}), "volumes"),
        ({"sites": [{"switch": 1, "host": "-oProxyCommand=x"}]}, "host"),
        ({"sites": [{"switch": 1, "host": "root@one:22"}]}, "give the port as"),
        ({"sites": [{"switch": 1, "ssh": {"port": 22}}]}, "there is none"),
        ({"sites": [{"switch": 1, "driver": "command", "command": ["x"], "engine": "podman"}]}, "its own"),
        (cluster(etcd=["one:2379"]), "http://HOST:2379"),
        (cluster(etcd=["http://one:port"]), "http://HOST:2379"),
        (cluster(etcd=["http://root:secret@one:2379"]), "http://HOST:2379"),
        (cluster(ca="ca.crt"), "needs https://"),
        (cluster(user="vnf"), "`user` and `password_file` go together"),
        (cluster(url="one:8780"), "http://HOST:8780"),
    ],
)
def test_containers_hosts_and_clusters_that_cannot_work_are_refused(written, cause):
    with pytest.raises(ValidationError, match=cause):
        Config(**written)


def routed(address, ports=(1,), function=None, **settings):
    entry = {"id": "a", "function": "fw", "switch": 1, "ports": ports, "routed": {"address": address}}
    return {"functions": {"fw": function or {}}, "appliances": [{**entry, **settings}]}


def test_a_routed_appliance_has_one_address_or_a_list():
    for written, ports in (("192.0.2.2", [1]), (["192.0.2.2", "fe80::2%eth1"], [1, 2])):
        config = Config(**routed(written, ports))
        assert list(map(str, config.appliances[0].routed.address)) == ["192.0.2.2", "fe80::2"][: len(ports)]
        assert Config.model_validate_json(config.model_dump_json()) == config


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (routed(["192.0.2.2", "192.0.2.6"]), "one for each of its ports"),
        (routed([]), "one for each of its ports"),
        (routed("192.0.2.2/30"), "leave out the prefix length"),
        (routed(3221225986), "not an IPv4 or IPv6 address"),
        (routed("224.0.0.18"), "no interface can have"),
        (routed("192.0.2.2", function={"tap": True}), "cannot route"),
        (routed(["192.0.2.2", "192.0.2.6"], [1, 2], rewrites={"src": "10.0.9.1"}), "cannot translate"),
    ],
)
def test_routed_appliances_that_cannot_work_are_refused(written, cause):
    with pytest.raises(ValidationError, match=cause):
        Config(**written)
