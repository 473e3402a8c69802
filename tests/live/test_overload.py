"""A program that cannot keep up keeps its connections, and the controller says what it manages."""

import os
import re
import signal
import sys
import threading
from contextlib import suppress

from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.harness import wait_for
from tests.live.hosts import exchange

MOST_MBPS = 2
# With two arguments more than a relay needs: its rate, and a file that has it lose the probes as well.
SLOW = """
import os, select, socket, sys, time
wires = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) for _ in range(2)]
for wire, interface in zip(wires, sys.argv[1:]):
    wire.bind((interface, 3))
while True:
    for wire in select.select(wires, [], [])[0]:
        frame = wire.recv(1 << 16)
        time.sleep(len(frame) * 8e-6 / float(sys.argv[3]))
        if frame[12:14] == b"\\x08\\x00" or not os.path.exists(sys.argv[4]):
            wires[1 - wires.index(wire)].send(frame)
"""


def keep_busy(connection):
    def repeat(work, argument):
        with suppress(OSError):
            while work(argument):
                pass

    for job in ((connection.send, bytes(1 << 14)), (connection.recv, 1 << 16)):
        threading.Thread(target=repeat, args=job, daemon=True).start()


def test_a_slow_program_is_reported_with_its_rate_and_replaced_only_when_it_hangs(lab, tmp_path):
    lab.build("linear,2")
    client, server = lab.hosts.values()
    argv = [sys.executable, "-S", "-c", SLOW, "{in}", "{out}", str(MOST_MBPS), str(tmp_path / "deaf")]
    run_it = {"kind": "command", "argv": argv}
    lab.config["functions"]["dpi"] = {"capacity_mbps": 100, "stateful": True, "run": run_it}
    lab.config["sites"] = [{"switch": 1}]
    lab.policy("all", ["dpi"], symmetric=True, dst=server.ip)
    server.serve_tcp(80)
    lab.start_controller()
    bystander, *busy = (client.connect(server.ip, 80) for _ in range(5))

    def programs():
        return [
            int(pid) for name in faults.namespaces() for pid in run(["ip", "netns", "pids", name]).split()
        ]

    (program,) = programs()
    wait_for(lambda: lab.api("/v1/instances")[0]["load_mbps"] or exchange(bystander, 1000), "its first load")
    for connection in busy:
        keep_busy(connection)
    mbps = float(re.search(r"manages about (\S+)", faults.wait_for_alarm(lab, "overload"))[1])
    assert 0 < mbps <= 1.1 * MOST_MBPS
    assert lab.api("/v1/instances")[0]["capacity_mbps"] == mbps

    (tmp_path / "deaf").touch()
    exchange(bystander, 10)
    # Several times what a hung program is given, counted in the controller's own rounds.
    for _ in range(3):
        faults.wait_for_more(lab, "plans")
    assert programs() == [program] and "will be replaced" not in lab.log()

    os.kill(program, signal.SIGSTOP)
    wait_for(lambda: "will be replaced" in lab.log(), "the hung program to be given up")
