"""A dry run foretells what a reload then does, and events say what was changed."""

import random
from itertools import permutations

import pytest

from ryu_vnf_app.controller.event_file import EventFile
from ryu_vnf_app.controller.journal import MOST_EVENTS, Journal
from ryu_vnf_app.model import InputError
from ryu_vnf_app.model.config import Policy
from tests.controller.oracle import duty
from tests.controller.simulation import Network
from tests.controller.test_bindings import FIREWALL, NAT, PROGRAM, Campus
from tests.controller.traffic import Datagram

PORTS = (80, 81, 50000)


def random_policy(rng, name):
    match = {end: rng.choice(["10.0.0.1", "10.0.0.2/31"]) for end in ("src", "dst") if rng.random() < 0.4}
    if rng.random() < 0.6:
        match.update(proto="udp", dst_port=rng.choice([80, 81, "80-81"]))
    if rng.random() < 0.2:
        match["ingress"] = {"switch": rng.choice([1, 2])}
    return {"name": name, "match": match, "chain": rng.sample("fg", rng.randrange(3))}


@pytest.mark.parametrize("seed", range(12))
def test_it_names_just_the_flows_whose_packets_would_go_otherwise(seed):
    rng, net = random.Random(seed), Network(0, [(1, 2)], [1, 1, 2])
    for name in "fg":
        net.appliance(name, name, 1)
    policies = net.config["policies"] = [random_policy(rng, name) for name in "abc"]
    net.streams = [(*pair, port, 0.01) for pair in permutations(net.hosts.values(), 2) for port in PORTS]
    net.start()
    net.settle()
    old, rules = net.read_config(), net.rules()
    policies[rng.randrange(3)] = random_policy(rng, "d")
    policies[0]["chain"] = rng.choice([policies[0]["chain"], ["g", "f"]])
    if seed % 2:
        rng.shuffle(policies)
    told, expected = net.operations.preview_reload(), {}
    for sender, receiver, port, _ in net.streams:
        before, after = (
            duty(each, Datagram(sender, receiver, port)).policy for each in (old, net.read_config())
        )
        name, treatment = before and before.name, after and (after.name, tuple(after.chain))
        expected.setdefault(
            (name, before and tuple(before.chain), str(sender.ip), str(receiver.ip)), set()
        ).add(treatment)
    foretold = {
        (f.policy, f.src, f.dst): {each.policy and (each.policy, tuple(each.chain)) for each in f.then}
        for f in told.flows
    }
    for (name, chain, src, dst), treatments in expected.items():
        unchanged = {name and (name, chain)}
        assert foretold.get((name, src, dst), unchanged) == treatments, (name, src, dst)
    net.run(1)
    assert net.rules() == rules and net.controller.world.config.policies == old.policies


def punt_rules(net, dpid):
    rules = (text.partition(",")[2] for at, text in net.rules() if at == dpid)  # without their cookies
    return {text for text in rules if "CONTROLLER" in text and "in_port" not in text}


def test_it_foretells_instances_and_rules(tmp_path):
    net = Campus(tmp_path, FIREWALL).begin()
    connections = net.connect_all()
    (name,), before = net.managed, punt_rules(net, 1)
    told = net.operations.preview_reload()
    assert told.changes == told.warnings == told.flows == told.instances == []
    net.function["run"]["rules"] = [
        {"action": "drop", "proto": "tcp"},
        {"action": "drop", "proto": "tcp", "dst_port": 1},
    ]
    net.config["policies"][0]["chain"].append("tap")
    net.policy("rest", [], {"proto": "gre"})
    told = net.operations.preview_reload()
    assert told.changes == [
        "function f was changed: run.rules (2 added, 0 removed)",
        'policy out was changed: chain from ["f"] to ["f", "tap"]',
        'policy rest was added: {"match": {"proto": "gre"}, "chain": []}',
    ]
    assert told.warnings == ["function 'f': rules[1] can never match: it is hidden by rules[0]"]
    assert [(each.id or each.function, each.effect) for each in told.instances] == [
        (name, "it would be changed in place, or else replaced"),
        ("tap", "at least 1 would be started"),
    ]
    assert len(told.flows) == 4 and told.rules.of_flows >= 16
    net.reload()
    net.check(connections)
    net.until(lambda: net.controller.settled and not net.controller.world.fence.is_up)
    after, events = punt_rules(net, 1), [each.message for each in net.operations.events()]
    assert (told.rules.punt_added, told.rules.punt_removed) == (len(after - before), len(before - after))
    assert f"the configuration was reloaded: {'; '.join(told.changes)}" in events
    assert f"instance {name} was changed in place" in events and len(net.managed) == 2


@pytest.mark.parametrize(
    ("run", "change", "effect", "state"),
    [
        (PROGRAM, lambda net: net.function["run"].update(argv=["ids2"]), "it would be replaced", "draining"),
        (
            PROGRAM,
            lambda net: net.config["sites"].clear(),
            "drained, since its site no longer runs",
            "draining",
        ),
        (
            PROGRAM,
            lambda net: [each.update(resources={"cpu": 9}) for each in net.config["sites"]],
            None,
            "up",
        ),
        (NAT, lambda net: net.function.update(run=FIREWALL), "its clients' connections would be cut", None),
    ],
)
def test_it_foretells_what_becomes_of_an_instance(tmp_path, run, change, effect, state):
    net = Campus(tmp_path, run).begin()
    net.connect_all()
    (name,), net.ledger.judging = net.managed, False
    change(net)
    told = [each.effect for each in net.operations.preview_reload().instances]
    assert [effect in each for each in told] == [True] * bool(effect)
    net.reload()
    net.run(3)
    assert next((each.state for each in net.operations.instances() if each.id == name), None) == state
    assert bool(net.cuts()) == (state is None)


def test_events_give_the_apis_changes_and_no_secret(tmp_path):
    net = Campus(tmp_path, PROGRAM).begin()
    seen = net.operations.events()[-1].number
    for port in (22, 23):
        net.operations.put_policy(Policy(name="ssh", match={"proto": "tcp", "dst_port": port}, chain=["tap"]))
    net.operations.remove_policy("ssh")
    net.config["api"] = {"token": "a secret of some length"}
    net.function["run"]["argv"] = ["ids", "--password", "secret"]
    net.reload()
    assert [each.message for each in net.operations.events(seen) if each.level == "info"] == [
        'policy ssh was added: {"match": {"proto": "tcp", "dst_port": 22}, "chain": ["tap"]}',
        "policy ssh was changed: match.dst_port from 22 to 23",
        'policy ssh was removed: {"match": {"proto": "tcp", "dst_port": 23}, "chain": ["tap"]}',
        "the configuration was reloaded: function f was changed: run.argv; a setting was changed: api.token",
    ]


def test_events_last_through_restarts_and_a_torn_line_and_take_bounded_room(tmp_path):
    def start():
        journal, file = Journal(), EventFile(tmp_path)
        journal.note("start", "before the file is read")
        journal.go_on_from(file.read(), file.append)
        return journal

    start().note("policy", "a line\nbreak, and \udc80")
    with (tmp_path / "events.jsonl").open("a") as file:
        file.write('{"version": 1, "numb')
    start()
    assert [(each.number, each.kind) for each in start().events] == [
        (1, "start"),
        (2, "policy"),
        (3, "start"),
        (4, "start"),
    ]
    for _ in range(5):
        journal = start()
        for _ in range(MOST_EVENTS - 1):
            journal.note("plan", "a plan")
    assert [each.number for each in start().events] == list(range(4 * MOST_EVENTS + 6, 5 * MOST_EVENTS + 6))
    assert sum(len(file.read_text().splitlines()) for file in tmp_path.iterdir()) <= 2 * MOST_EVENTS
    assert {file.stat().st_mode & 0o777 for file in tmp_path.iterdir()} == {0o600}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"initial_mbps": 1e308}, "initial_mbps: must be at most 1e\\+15"),
        (
            {"match": {"proto": "udp", "src_port": [*range(0, 200, 2)], "dst_port": [*range(0, 200, 2)]}},
            "10,000 pairs",
        ),
    ],
)
def test_the_api_refuses_a_policy_past_a_limit(tmp_path, settings, cause):
    net = Campus(tmp_path, PROGRAM).begin()
    with pytest.raises(InputError, match=cause):
        net.operations.put_policy(Policy(**{"name": "big", "match": {}, "chain": ["f"], **settings}))
    assert net.store.state.policies == []


def test_a_stored_policy_with_an_endless_rate_steers_and_can_be_removed(tmp_path):
    net = Campus(tmp_path, PROGRAM).begin()
    stored = Policy(name="big", match={}, chain=["f"], symmetric=True, initial_mbps=1e308)
    net.store.update(policies=[stored])
    net.restart()
    net.ledger.judging = False
    assert net.say(Datagram(net.clients[0], net.server, 7))
    net.operations.remove_policy("big")
    assert net.store.state.policies == []


def test_a_part_of_the_flows_comes_with_the_count_of_all(tmp_path):
    net = Campus(tmp_path, PROGRAM, initial_mbps=4).begin()
    net.connect_all()
    net.say(Datagram(net.server, net.other_server, 7))
    everything = net.operations.flows()
    assert net.operations.some_flows(None, None, slice(1, 3)) == (everything[1:3], 5)
    assert net.operations.some_flows("out", None, slice(3, None)) == (everything[3:4], 4)
    for name in net.managed:
        crossing = [each for each in everything[:4] if each.routes[0].stops[0].instance == name]
        assert net.operations.some_flows(None, name, slice(None)) == (crossing, 2)
