"""Fragments, broken frames, forgeries and floods neither skip a chain nor starve other hosts."""

import random
import re
import threading
import time
from ipaddress import IPv4Address
from itertools import product

from ryu_vnf_app.model.wiring import ETH_MPLS
from tests.live import faults
from tests.live.harness import wait_for
from tests.live.packets import PASSPORT

FRAGMENTED = 4000


def test_fragments_follow_their_chain_and_ambiguous_ones_are_dropped(lab):
    lab.build("linear,3,2")
    client, clear, nested, disputed = (lab.hosts[n] for n in (1, 4, 5, 6))
    lab.appliance("fw-a", "fw", 2)
    lab.appliance("ids-a", "ids", 3)
    chains = {clear: [["fw"]], nested: [["fw"], ["fw", "ids"]], disputed: [["fw"], ["ids"]]}
    for server, alternatives in chains.items():
        for port, chain in enumerate(alternatives, 80):
            for address in (server.ip, server.ip6):
                name = f"p{len(lab.config['policies'])}"
                lab.policy(name, chain, symmetric=True, dst=address, proto="udp", dst_port=port)

    def streams(server, port, size):
        return [lab.stream(client, server, port, per_second=20, size=size, ipv6=v6) for v6 in (False, True)]

    unambiguous, covered = streams(clear, 80, FRAGMENTED), streams(nested, 80, FRAGMENTED)
    ambiguous, whole = streams(disputed, 80, FRAGMENTED), streams(disputed, 81, 200)
    at_server = disputed.capture()
    lab.start_controller()
    lab.wait_for_answers(*unambiguous, *covered, *whole, count=10)
    assert client.ip in faults.wait_for_alarm(lab, "fragments")
    for stream in unambiguous:
        lab.expect_chain(stream, ["fw"], symmetric=True)
    for stream in covered:  # the longer chain does all that either policy asks for
        lab.expect_chain(stream, ["fw", "ids"], symmetric=True)
    for stream in whole:
        lab.expect_chain(stream, ["ids"], symmetric=True)
    assert all(stream.sent and not stream.arrived for stream in ambiguous)
    assert max(map(len, list(at_server.frames))) < 400


def broken_frames(sound, count):
    """Frames cut short or with bytes changed, behind their true MAC addresses."""
    rng = random.Random(1)
    for _ in range(count):
        frame = bytearray(rng.choice(sound))
        for _ in range(rng.randint(0, 3)):
            frame[rng.randrange(12, min(len(frame), 62))] = rng.choice([0, 255, rng.randrange(256)])
        yield frame[: rng.choice([len(frame), rng.randint(18, len(frame))])]


def test_broken_frames_forged_probes_and_our_own_labels_get_a_host_nowhere(lab):
    lab.build("linear,3")
    client, rogue, server = lab.hosts.values()
    lab.appliance("fw-a", "fw", 1)
    lab.policy("all", ["fw"], symmetric=True, dst=server.ip)
    stream = lab.stream(client, server, 80)
    at_server, at_rogue, wire = server.capture(), rogue.capture(), rogue.wire()
    lab.start_controller()
    lab.wait_for_answers(stream)

    def send(frames):
        for frame in frames:
            wire.send(frame)
            time.sleep(0.005)  # within the port's budget, so that the controller gets them all

    def labels_in_use(field):
        def read():
            return re.findall(rf"{field}=(\d+)", "".join(faults.rules(2) | faults.rules(3)))

        wait_for(read, f"rules with {field}")
        faults.wait_until_settled(lab)
        return set(map(int, read()))

    def sends_honestly():
        wire.send(faults.udp_frame(rogue, server, 9, b"honest" + PASSPORT))
        return [frame for frame in list(at_server.frames) if b"honest" in frame]

    probe = wait_for(lambda: faults.probes_in(at_rogue), "a probe")[-1]
    forged = [probe[:at] + bytes([probe[at] ^ 1]) + probe[at + 1 :] for at in range(14, 30)]
    ipv6 = faults.ethernet(server.mac, rogue.mac, 0x86DD, b"\x60\0\0\0\0\x20\x2c\x40" + bytes(range(64)))
    sound = [faults.udp_frame(rogue, server, 9, bytes(40)), faults.announcement(rogue.mac, rogue.ip), ipv6]
    packet = faults.udp_packet(rogue.ip, server.ip, 9, b"rogue" + PASSPORT)
    with lab.no_loss(stream):
        send([probe, *forged, *broken_frames(sound, 200)])
        wait_for(lambda: faults.counter(lab, "probes_refused") >= len(forged), "the probes to be refused")
        send(faults.ethernet(server.mac, rogue.mac, 0x0800, packet, n) for n in labels_in_use("dl_vlan"))
        lab.config["labels"] = {"kind": "mpls"}
        faults.reload(lab)
        shims = [(label << 12 | 0x140).to_bytes(4, "big") for label in labels_in_use("mpls_label")]
        send(faults.ethernet(server.mac, rogue.mac, ETH_MPLS, shim + packet) for shim in shims)
        assert lab.pump.paths_in(wait_for(sends_honestly, "an honest datagram")[0]) == {("fw-a>",)}
    assert not [frame for frame in list(at_server.frames) if b"rogue" in frame]
    assert lab.api("/v1/status")["links"] == 2
    lab.expect_chain(stream, ["fw"], symmetric=True)


def test_a_flood_of_new_addresses_is_bounded_and_starves_nobody(lab):
    """One host floods switch 1, which has meters, and one switch 2, which has none."""
    lab.build("linear,2,3")
    server = lab.hosts[6]
    lab.appliance("fw-a", "fw", 2)
    lab.config["switches"] = [{"switch": 2, "meters": False}]
    lab.config["limits"] = {"hosts_per_port": 20}
    lab.policy("all", ["fw"], symmetric=True, dst=server.ip, proto="udp")
    stream = lab.stream(lab.hosts[2], server, 80)
    at_server, wires, enough = server.capture(), [lab.hosts[n].wire() for n in (1, 4)], threading.Event()
    lab.start_controller()
    lab.wait_for_answers(stream)

    def flood():
        for number in range(60_000):
            mac, ip = f"0200{number:08x}", IPv4Address("10.1.0.0") + number
            packet = faults.udp_packet(ip, server.ip, 9, PASSPORT)
            wires[number % 2].send(faults.ethernet(server.mac, mac, 0x0800, packet))
            if number % 20 == 0 and enough.wait(0.01):
                return

    flooder = threading.Thread(target=flood, daemon=True)
    with lab.no_loss(stream):
        flooder.start()
        for kind, port in product(("flood", "limit"), ("s1:1", "s2:1")):
            wait_for(lambda k=kind, p=port: p in " ".join(faults.alarms(lab, k)), f"`{kind}` for {port}")
        wait_for(lambda: any("meter" in rule for rule in faults.rules(1)), "a meter")
        fresh = [lab.stream(lab.hosts[n], server, 80 + n) for n in (3, 5)]
        lab.wait_for_answers(*fresh, count=20)
        assert flooder.is_alive() and "meter=" not in faults.ofctl("dump-meters", 2)
        enough.set()
    assert len(lab.api("/v1/hosts")) <= 2 * 20 + 4
    assert {path for frame in list(at_server.frames) for path in lab.pump.paths_in(frame)} == {("fw-a>",)}
    for each in (stream, *fresh):
        lab.expect_chain(each, ["fw"], symmetric=True)
