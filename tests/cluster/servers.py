"""Real etcd and real controllers, on the loopback of a lab."""

import json
import os
import re
import shutil
import signal
import subprocess
from contextlib import suppress

from mininet_topos.lab.controller import Controller, run_command
from mininet_topos.lab.isolation import LAB_DIR
from ryu_vnf_app.cluster.etcd import Etcd, EtcdError
from ryu_vnf_app.model.config import Api, Cluster
from ryu_vnf_app.vnf.processes import run
from tests.live.harness import wait_for

QUICK_ELECTIONS = ("--election-timeout=100", "--heartbeat-interval=10")


def _copy_sparsely(source, target):
    run(["cp", "--sparse=always", source, target])  # its log takes 64 MB from the start


class EtcdServers:
    """Member N takes clients at port 2N79 of any loopback address."""

    def __init__(self, count=1, flags=(), **client):
        self._scheme, self._flags, self._client = "https" if client else "http", flags, client
        self._peers = {n: f"http://127.0.0.1:2{n}80" for n in range(1, count + 1)}
        self.processes = {}
        self.start(*self._peers)

    def settings(self, address="127.0.0.1", **changes):
        urls = [f"{self._scheme}://{address}:2{n}79" for n in self._peers]
        return {"etcd": urls, "name": "lab", **self._client, **changes}

    def client(self, **changes):
        return Etcd(Cluster(**self.settings(**changes)))

    def start(self, *numbers):
        cluster = ",".join(f"m{n}={url}" for n, url in self._peers.items())
        for n in numbers:
            flags = {"name": f"m{n}", "data-dir": LAB_DIR / f"etcd{n}", "initial-cluster": cluster}
            flags.update(dict.fromkeys(("listen-peer-urls", "initial-advertise-peer-urls"), self._peers[n]))
            flags["listen-client-urls"] = (
                f"{self._scheme}://{'127.0.0.1' if self._client else '0.0.0.0'}:2{n}79"
            )
            flags["advertise-client-urls"] = self.settings()["etcd"][n - 1]
            words = ["etcd", *(f"--{key}={value}" for key, value in flags.items()), *self._flags]
            with (LAB_DIR / "etcd.log").open("a") as log:
                self.processes[n] = subprocess.Popen(words, stderr=log, env={"PATH": os.environ["PATH"]})

        def answers():
            with suppress(EtcdError):
                return self.client().get("nothing") is None

        wait_for(answers, "etcd")

    def kill(self, *numbers, wipe=False):
        for n in numbers:
            self.processes[n].kill()
            self.processes[n].wait()
            if wipe:
                shutil.rmtree(LAB_DIR / f"etcd{n}")

    def back_up(self):
        """Of a single member, as its disk would be after a crash."""
        shutil.rmtree(LAB_DIR / "backup", ignore_errors=True)
        self.processes[1].send_signal(signal.SIGSTOP)
        shutil.copytree(LAB_DIR / "etcd1", LAB_DIR / "backup", copy_function=_copy_sparsely)
        self.processes[1].send_signal(signal.SIGCONT)

    def restore(self):
        self.kill(1, wipe=True)
        shutil.copytree(LAB_DIR / "backup", LAB_DIR / "etcd1", copy_function=_copy_sparsely)
        self.start(1)

    def wipe(self):
        self.kill(1, wipe=True)
        self.start(1)

    def post(self, path, member=1, **body):
        client = self.client()._members[member - 1][1]
        return client.post(client.get_url(path), json=body)

    def raft_leader(self):
        statuses = {n: self.post("/maintenance/status", n) for n in self._peers}
        return next(n for n, each in statuses.items() if each["leader"] == each["header"]["member_id"])


class Member:
    """Controller N reaches etcd at 127.0.N.1, and listens at the ports 665N and 878N."""

    def __init__(self, lab, number, cluster, manager=None):
        self._lab, self.number, self._manager = lab, number, manager
        self.file, self.state_dir = LAB_DIR / f"config{number}.yaml", LAB_DIR / f"state{number}"
        self.own = {"cluster": cluster, "openflow": {"port": 6650 + number}, "api": {"port": 8780 + number}}
        self.url = f"http://127.0.0.1:878{number}"

    def write_config(self, **changes):
        self.file.write_text(json.dumps({**self._lab.config, **self.own, **changes}, default=str))

    def start(self, **changes):
        self.write_config(**changes)
        command = ["env", f"VNF_STATE_DIR={self.state_dir}", *run_command(self.file, self._manager)]
        self.controller = Controller(self.file, Api(**self.own["api"]), self._lab.network.shape, command)
        self.process, self.ask = self.controller.process, self.controller.ask
        return self

    def status(self):
        self.controller.require_running()
        with suppress(OSError):
            return self.ask("/v1/status")
        return {}

    def leads(self):
        status = self.status()
        return status.get("role") == "leader" and status["ready"] and status["settled"]

    def alarms(self, kind):
        found = self.ask("/v1/alarms") if self.status() else []
        return " ".join(alarm["message"] for alarm in found if alarm["kind"] == kind)

    def cut_off(self):
        """From etcd only, and without a word."""
        rule = f"type filter hook input priority 0; ip daddr 127.0.{self.number}.1 drop;"
        run(["nft", f"table ip cut {{ chain input {{ {rule} }}; }}"])

    @staticmethod
    def join_again():
        run(["nft", "delete table ip cut"])


def leader_of(*members):
    return wait_for(lambda: next(filter(Member.leads, members), None), "a leader that is in sync")


def connect_switches(lab, *members, logged=True):
    """Once they listen, or the switches would back off. `logged`: Open vSwitch notes every message."""
    if logged:
        run(["ovs-appctl", "vlog/set", "vconn:file:dbg"])
        run(["ovs-appctl", "vlog/disable-rate-limit", "vconn"])
    wait_for(lambda: all(member.status() for member in members), "the controllers to start")
    for switch in lab.network.net.switches:
        run(["ovs-vsctl", "set-controller", switch.name, *(f"tcp:127.0.0.1:665{m.number}" for m in members)])


def writers():
    """By the switches' own log: the master of each generation, and the changes taken from anyone else."""
    run(["ovs-appctl", "vlog/close"])  # it is written in the background
    masters, newest, strays = [], 0, []
    for line in (LAB_DIR / "ovs-vswitchd.log").read_text(errors="replace").splitlines():
        found = re.search(r"tcp:127.0.0.1:665(\d): (?:received|sent \([^)]+\)): OFPT_(\w+)(.*)", line)
        number, kind, rest = (int(found[1]), found[2], found[3]) if found else (0, "", "")
        granted = kind == "ROLE_REPLY" and re.search(r"role=(?:master|primary) generation_id=(\d+)", rest)
        if granted and int(granted[1]) > newest:
            newest = int(granted[1])
            masters.append(number)
        elif kind in ("FLOW_MOD", "GROUP_MOD", "METER_MOD", "PACKET_OUT") and [number] != masters[-1:]:
            strays.append(line)
        elif kind == "ERROR" and re.search("IS_SLAVE|IS_SECONDARY", rest) and strays:
            strays.pop()
    return masters, strays
