"""Mininet tests under pytest.

A test that takes the `lab` fixture runs in a forked process with its own network, mount and process
namespaces and its own Open vSwitch. All that it starts ends with it, so it needs no clean-up, and any port
is free. When it fails, the end of the controller's log is in the report. The datapath is the userspace one,
or under `make test-kernel` the kernel's; `lab.network.kernel` says which.

    def test_web_crosses_the_firewall(lab):
        lab.build("ring,4")              # or a Shape; gives lab.hosts[1] ... and switches 1 ...
        fw = lab.appliance("fw-a", "fw", switch=2)       # wired, stamping, and added to lab.config
        lab.policy("web", ["fw"], symmetric=True, proto="udp", dst_port=80)
        stream = lab.stream(lab.hosts[1], lab.hosts[3], 80)   # sends from now on
        lab.start_controller()           # or manager="osken"; waits until it knows the network
        lab.wait_for_answers(stream)
        with lab.no_loss(stream):
            lab.config["appliances"][0]["drain"] = False
            lab.reload()                 # rewrites the file, sends SIGHUP
        assert stream.instances() == ["fw-a"]
        lab.expect_chain(stream, ["fw"], symmetric=True)     # every packet, from the first

`lab.config` is the configuration as a dict. `lab.api("/v1/flows")` asks the API, `lab.vnfctl("verify")`
runs a command, and `run(["ovs-vsctl", ...])` reaches the lab's switches. See `Lab` for the rest, hosts.py
for TCP, ping and captures, connections.py for TCP through stateful functions, and packets.py for appliances
and streams.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

from mininet_topos.graphs import find_shape
from mininet_topos.lab.controller import LOG, Controller, run_command
from mininet_topos.lab.isolation import LAB_DIR
from mininet_topos.lab.network import TRUNK_MTU, Network
from ryu_vnf_app.model.config import Api
from ryu_vnf_app.vnf.processes import run
from tests.live.hosts import Host
from tests.live.packets import Appliance, Pump, Stream

FIRST_APPLIANCE_PORT = 101
KERNEL = os.environ.get("VNF_TEST_DATAPATH") == "kernel"


def wait_for(condition, what, seconds=30):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.03)
    return value


class Lab:
    def __init__(self):
        self.config = {
            "version": 1,
            "optimizer": {"period_s": 1, "time_limit_s": 0.3},
            "functions": {},
            "appliances": [],
            "sites": [],
            "policies": [],
        }
        self.file = LAB_DIR / "config.yaml"
        self.hosts, self.appliances = {}, {}
        self.controller = None
        self.stores = True  # whether the controller gets a `state_dir`
        self._next_port = FIRST_APPLIANCE_PORT

    def build(self, shape):
        """`shape` is a `--topology` name or a `Shape(switches, links, hosts)`. Trunks: `network.trunks`."""
        self.network = Network(find_shape(shape) if isinstance(shape, str) else shape, kernel=KERNEL)
        self.network.start()
        self.pump = Pump()
        self.pump.start()
        self.hosts = {n: Host(self, node, n) for n, node in enumerate(self.network.net.hosts, 1)}

    def set_trunk(self, index, state):
        """Takes the shape's link with that index `down` or `up`."""
        run(["ip", "link", "set", self.network.trunks[index].intf1.name, state])

    def cable(self, switch):
        """A new port: its number, and the interface at the cable's free end. The port is named sN-ethM."""
        number, self._next_port = self._next_port, self._next_port + 1
        port, end = f"s{switch}-eth{number}", f"end{number}"
        steps = [f"link add {port} type veth peer name {end}"]
        steps += [f"link set {name} mtu {TRUNK_MTU} arp off up" for name in (port, end)]
        run(["ip", "-batch", "-"], "\n".join(steps))
        self.network.attach(switch, [(port, number)])
        return number, end

    def appliance(self, id, function, switch, ports=2, tap=False, **settings):
        """Wires a stamping appliance and declares it, and its function if that is new."""
        numbers, ends = zip(*(self.cable(switch) for _ in range(ports)))
        self.config["functions"].setdefault(function, {"tap": True} if tap else {})
        entry = {"id": id, "function": function, "switch": switch, "ports": list(numbers), **settings}
        self.config["appliances"].append(entry)
        self.appliances[id] = Appliance(self.pump, id, function, ends, tap)
        return self.appliances[id]

    def policy(self, name, chain, symmetric=False, on_failure="drop", **match):
        entry = {
            "name": name,
            "match": match,
            "chain": chain,
            "symmetric": symmetric,
            "on_failure": on_failure,
        }
        self.config["policies"].append(entry)
        return entry

    def stream(self, client, server, port, per_second=50, size=200, ipv6=False, address=None):
        """`address` is the server's, if it is not its usual one. A server takes one stream for each port."""
        target = (address or (server.ip6 if ipv6 else server.ip), port)
        listener = server.socket(socket.SOCK_DGRAM, ipv6)
        listener.bind(target)
        return Stream(self.pump, client.socket(socket.SOCK_DGRAM, ipv6), listener, target, per_second, size)

    def write_config(self):
        self.file.with_suffix(".new").write_text(json.dumps(self.config, indent=1))
        self.file.with_suffix(".new").replace(self.file)

    def start_controller(self, manager=None, wait=True, flags=()):
        """`manager` is "ryu" or "osken". With `flags`, the manager itself is run, with those."""
        self.write_config()
        command = run_command(self.file, manager)
        if flags:
            program = os.path.join(os.path.dirname(sys.executable), f"{manager or 'ryu'}-manager")
            command = [program, *flags, "ryu_vnf_app.app"]
        if not self.stores:
            command = ["env", "-u", "VNF_STATE_DIR", *command]
        self.controller = Controller(
            self.file, Api(**self.config.get("api", {})), self.network.shape, command
        )
        if wait:
            self.wait_until_ready()

    def wait_until_ready(self, switches=None, links=None):
        """Until it knows all switches and links, or that many, and has installed its rules."""
        shape = self.network.shape
        counts = (
            shape.switches if switches is None else switches,
            len(shape.links) if links is None else links,
        )
        assert self.controller.wait_until_ready(*counts), f"not ready: {self.api('/v1/status')}"

    def kill_controller(self, ending=signal.SIGKILL):
        """Returns its exit status."""
        self.controller.process.send_signal(ending)
        return self.controller.process.wait(30)

    def reload(self):
        self.write_config()
        self.controller.process.send_signal(signal.SIGHUP)

    def api(self, path, method="GET", body=None):
        return self.controller.ask(path, method, body)

    def vnfctl(self, *words):
        command = [sys.executable, "-m", "ryu_vnf_app.cli", *map(str, words)]
        return subprocess.run(command, capture_output=True, text=True, timeout=120)

    def log(self):
        return LOG.read_text(errors="replace") if LOG.exists() else ""

    def wait_for_answers(self, *streams, count=3):
        """Until each stream gets answers to that many datagrams sent from now on."""
        marks = [stream.sent for stream in streams]
        for index, (stream, mark) in enumerate(zip(streams, marks)):
            wait_for(
                lambda s=stream, m=mark: sum(n in s.answered for n in range(m, s.sent)) >= count,
                f"answers to stream {index}",
            )

    @contextmanager
    def no_loss(self, *streams):
        """All that the streams send during the block, and a little after it, must be answered."""
        firsts = [stream.sent for stream in streams]
        yield
        self.wait_for_answers(*streams)
        spans = list(zip(streams, firsts, [stream.sent for stream in streams]))
        deadline = time.monotonic() + 3
        while any(lost := [s.lost(a, b) for s, a, b in spans]) and time.monotonic() < deadline:
            time.sleep(0.03)
        assert not any(lost), f"datagrams lost by each stream: {[len(numbers) for numbers in lost]}"

    def expect_chain(self, stream, chain, symmetric=False):
        """Every datagram so far crossed stamping appliances of just these functions, in order, and once."""

        def functions(path):
            return [stamp if stamp == "|" else self.appliances[stamp[:-1]].function for stamp in path]

        def enters_rightly(stamp, side):
            return stamp[-1] == side or len(self.appliances[stamp[:-1]].interfaces) == 1

        assert stream.answered, "nothing got through"
        for path in dict(stream.arrived):
            assert functions(path) == chain and all(enters_rightly(s, ">") for s in path), (
                f"a request went {path}"
            )
        for path in dict(stream.returned):
            back = path[path.index("|") + 1 :]
            right = functions(back) == (chain[::-1] if symmetric else [])
            assert right and all(enters_rightly(stamp, "<") for stamp in back), f"a reply went {path}"
        assert not stream.duplicates, f"{stream.duplicates} datagrams arrived twice"
