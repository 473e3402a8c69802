"""SIGHUP changes what the file changed, and nothing else."""

import signal

from tests.live import faults
from tests.live.harness import wait_for


def test_a_reload_changes_only_what_changed_and_a_bad_file_changes_nothing(lab):
    lab.build("ring,4")
    faults.hush(lab)
    client, server = lab.hosts[1], lab.hosts[3]
    lab.appliance("fw-a", "fw", 2)
    lab.policy("web", ["fw"], symmetric=True, proto="udp", dst_port=80)
    web, dns = lab.stream(client, server, 80), lab.stream(client, server, 53)
    lab.start_controller()
    lab.wait_for_answers(web, dns)
    faults.wait_for_more(lab, "plans")
    faults.wait_until_settled(lab)
    ages = {switch: faults.rule_ages(switch) for switch in range(1, 5)}
    sent = faults.counter(lab, "rules_sent")

    with lab.no_loss(web, dns):
        faults.reload(lab)
        lab.file.write_text("functions: {fw: {}}\npolicies:\n  - {name: web, match: {}, chain: [fx]}\n")
        lab.controller.process.send_signal(signal.SIGHUP)
        complaint = faults.wait_for_alarm(lab, "reload")
        assert f"{lab.file}:3" in complaint and "unknown function 'fx'" in complaint
        faults.wait_for_more(lab, "plans")
    assert faults.counter(lab, "rules_sent") == sent

    with lab.no_loss(web, dns):  # the new policy takes hold of traffic that is already flowing
        lab.appliance("ids-a", "ids", 4)
        faults.reload(lab)
        lab.policy("dns", ["ids"], proto="udp", dst_port=53)
        faults.reload(lab)
        faults.wait_for_instances(dns, "ids-a")
        first = dns.sent
    assert {path for n, path in dict(dns.answered).items() if n >= first} == {("ids-a>", "|")}
    assert not faults.alarms(lab, "reload")
    for switch, before in ages.items():
        now = faults.rule_ages(switch)
        assert all(now.get(rule, 0) > age for rule, age in before.items() if "=80 " in rule)

    with lab.no_loss(web, dns):
        del lab.config["policies"][1]
        faults.reload(lab)
        faults.wait_for_instances(dns)
    lab.expect_chain(web, ["fw"], symmetric=True)


def test_each_packet_crosses_a_whole_chain_while_that_is_reversed_or_the_labels_change(lab):
    lab.build("ring,4")
    names = ["fw", "ids", "dpi"]
    for name, switch in zip(names, (2, 4, 3)):
        lab.appliance(name, name, switch)
    policy = lab.policy("web", names, symmetric=True, proto="udp", dst_port=80)
    stream = lab.stream(lab.hosts[1], lab.hosts[3], 80, per_second=300)
    lab.start_controller()
    for chain in (names[::-1], names):
        lab.wait_for_answers(stream)
        policy["chain"] = chain
        faults.reload(lab)
        faults.wait_for_instances(stream, *chain)
    faults.wait_until_settled(lab)

    def labels(field):
        return [rule for switch in range(1, 5) for rule in faults.rules(switch) if field in rule]

    with lab.no_loss(stream):
        lab.config["labels"] = {"kind": "mpls"}
        faults.reload(lab)
        wait_for(lambda: labels("mpls_label=") and not labels("dl_vlan="), "only MPLS labels")

    def crossed(stamps):
        return [stamp[:-1] for stamp in stamps]

    assert all(crossed(path) in (names, names[::-1]) for path in dict(stream.arrived)), stream.arrived
    for path in dict(stream.returned):
        assert crossed(path[path.index("|") + 1 :]) in (names, names[::-1]), path
    faults.expect_verified(lab)


def test_no_packet_of_a_new_chain_meets_a_cached_rule_of_the_old_one(lab):
    lab.build("ring,4")
    lab.config["timers"] = {"in_flight_s": 1}
    names = ["fw", "ids"]
    for name, switch in zip(names, (2, 4)):
        lab.appliance(name, name, switch)
    policy = lab.policy("web", names, proto="udp", dst_port=80)
    stream = lab.stream(lab.hosts[1], lab.hosts[3], 80, per_second=300)
    lab.start_controller()
    with faults.lagging_caches(0.4):
        for chain in (names[::-1], names):
            lab.wait_for_answers(stream)
            policy["chain"] = chain
            faults.reload(lab)
            faults.wait_for_instances(stream, *chain)
    assert set(dict(stream.arrived)) == {("fw>", "ids>"), ("ids>", "fw>")}
