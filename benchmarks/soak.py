"""Random faults on Mininet, with every packet checked against its chain. Needs root and Mininet.

    python -m benchmarks.soak [--minutes 10] [--seed 0] [--topology abilene]

Flows come and go across stamping appliances and managed instances. About once a second something breaks
or is mended, with up to three faults at a time. The controller and its planner are killed only in the first
fifth of the run, so that the later memory figures are of the same two processes. The run fails if a packet
skips its chain, or if anything is still broken or left over once all is mended.
"""

import argparse
import os
import random
import signal
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.processes import run
from tests.live import faults
from tests.live.harness import wait_for

CHAINS = [["fw", "ids"], ["ids", "count", "fw"], ["fw", "dpi", "ids"], []]
STREAMS, MOST_FAULTS, SAMPLES = 24, 3, 10


def resident_mib(pid):
    with suppress(OSError, IndexError):  # it has just been killed
        return int(Path(f"/proc/{pid}/status").read_text().partition("VmRSS:")[2].split()[0]) / 1024
    return 0


class Soak:
    """Each fault is a method. One that lasts notes in `broken` how it is mended."""

    def __init__(self, lab, topology, seed):
        self.lab, self.random = lab, random.Random(seed)
        self.broken, self.counts, self.streams = {}, Counter(), {}
        lab.build(topology)
        self.switches = range(1, lab.network.shape.switches + 1)
        for function in ("fw", "ids", "dpi"):
            for letter in "ab":
                lab.appliance(f"{function}-{letter}", function, self.random.choice(self.switches))
        lab.config["functions"]["count"] = {"run": {"kind": "counter"}}
        lab.config["sites"] = [{"switch": n} for n in set(self.random.choices(self.switches, k=3))]
        lab.config["timers"] = {"flow_idle_s": 5}
        for number, chain in enumerate(CHAINS):
            ports = f"{1000 * (number + 1)}-{1000 * (number + 1) + 99}"
            lab.policy(f"p{number}", chain, symmetric=number % 2 == 0, proto="udp", dst_port=ports)
        lab.start_controller()
        for index in range(STREAMS):
            number, ends = index % len(CHAINS), self.random.sample(list(lab.hosts.values()), 2)
            self.streams[lab.stream(*ends, 1000 * (number + 1) + index, per_second=20)] = number
        lab.wait_for_answers(*self.streams)

    def _free(self, kind, names):
        return self.random.choice([name for name in names if (kind, name) not in self.broken] or [None])

    def cut_link(self):
        if (index := self._free("trunk", range(len(self.lab.network.trunks)))) is not None:
            self.lab.set_trunk(index, "down")
            self.broken["trunk", index] = lambda: self.lab.set_trunk(index, "up")

    def silent_link(self):
        if (index := self._free("trunk", range(len(self.lab.network.trunks)))) is not None:
            faults.set_silent(self.lab, index, True)
            self.broken["trunk", index] = lambda: faults.set_silent(self.lab, index, False)

    def switch_off(self):
        if switch := self._free("switch", self.switches):
            faults.power_off(self.lab, switch)
            self.broken["switch", switch] = lambda: faults.power_on(self.lab, switch)

    def switch_disconnected(self):
        if switch := self._free("switch", self.switches):
            faults.connect(switch, faults.NOWHERE)
            self.broken["switch", switch] = lambda: faults.connect(switch)

    def appliance_unplugged(self):
        appliance = self.lab.appliances[self._free("appliance", self.lab.appliances)]
        appliance.set_ports("down")
        self.broken["appliance", appliance.id] = lambda: appliance.set_ports("up")

    def appliance_hung(self):
        appliance = self.lab.appliances[self._free("appliance", self.lab.appliances)]
        appliance.hung = True
        self.broken["appliance", appliance.id] = lambda: setattr(appliance, "hung", False)

    def instance_broken(self):
        ports = sorted(name for name in os.listdir("/sys/class/net") if name.startswith("vnf"))
        if ports:
            with suppress(DriverError):  # the controller has just removed it
                run(["ip", "link", "set", self.random.choice(ports), "down"])

    def table_wiped(self):
        faults.wipe(self.random.choice(self.switches))

    def planner_killed(self):
        for pid in faults.planners(self.lab):
            os.kill(pid, signal.SIGKILL)

    def controller_killed(self):
        self.lab.kill_controller()
        self.lab.start_controller(wait=False)
        wait_for(self._answers, "the new controller")

    def _answers(self):
        with suppress(OSError):
            return self.lab.api("/v1/status")
        return None

    def reloaded(self):
        """A drain, and a policy that takes none of the streams but overlaps all the others."""
        config, drained = self.lab.config, self.random.choice(list(self.lab.appliances))
        for entry in config["appliances"]:
            entry["drain"] = entry["id"] == drained
        if len(config["policies"]) > len(CHAINS):
            config["policies"].pop()
        else:
            self.lab.policy("rest", ["dpi"], proto="udp", dst_port="512-8191")
        self.lab.reload()

    def step(self, may_kill):
        self.random.choice(list(self.streams)).per_second = self.random.choice([0, 20, 20])
        if len(self.broken) >= MOST_FAULTS or (self.broken and self.random.random() < 0.4):
            self.broken.pop(self.random.choice(list(self.broken)))()
            return
        choices = [self.cut_link, self.cut_link, self.silent_link, self.switch_off, self.switch_disconnected]
        choices += [self.appliance_unplugged, self.appliance_hung, self.instance_broken]
        choices += [self.table_wiped, self.reloaded]
        choices += [self.controller_killed, self.planner_killed] * may_kill
        fault = self.random.choice(choices)
        self.counts[fault.__name__.replace("_", " ")] += 1
        fault()

    def check_chains(self):
        for stream, number in self.streams.items():
            stamping = [function for function in CHAINS[number] if function != "count"]
            self.lab.expect_chain(stream, stamping, symmetric=number % 2 == 0)

    def report(self, minutes):
        lab, status = self.lab, self.lab.api("/v1/status")
        memory = resident_mib(lab.controller.process.pid), sum(map(resident_mib, faults.planners(lab)))
        counts = sum(self.counts.values()), status["flows"], status["rules"]
        print(f"{minutes:7.1f}", *(f"{n:7}" for n in counts), *(f"{mib:15.1f}" for mib in memory), flush=True)

    def finish(self):
        lab = self.lab
        while self.broken:
            self.broken.popitem()[1]()
        for stream in self.streams:
            stream.per_second = 20
        began = time.monotonic()
        lab.wait_for_answers(*self.streams)
        print(f"All flows ran {time.monotonic() - began:.1f} s after the last fault was mended.")
        lab.wait_until_ready()
        faults.expect_verified(lab)
        for stream in self.streams:
            stream.per_second = 0
        wait_for(lambda: not faults.namespaces(), "the managed instances to be stopped", 60)
        from_one_host = "udp,dl_src=00:00:00:00:00:00/01:00:00:00:00:00"
        wait_for(lambda: not any(faults.rules(n, from_one_host) for n in self.switches), "the rules to go")
        self.check_chains()
        assert "Traceback" not in lab.log(), "the controller logged a traceback"


def soak(lab, topology, minutes, seed):
    trial = Soak(lab, topology, seed)
    print(f"{'minute':>7} {'faults':>7} {'flows':>7} {'rules':>7} {'controller MiB':>15} {'planner MiB':>15}")
    trial.report(0)
    began = time.monotonic()
    for sample in range(1, SAMPLES + 1):
        while time.monotonic() - began < 60 * minutes * sample / SAMPLES:
            trial.step(may_kill=sample <= SAMPLES // 5)
            time.sleep(trial.random.uniform(0, 2))
            lab.controller.require_running()
            trial.check_chains()
        trial.report((time.monotonic() - began) / 60)
    trial.finish()
    print("Faults:", ", ".join(f"{name} {count}" for name, count in trial.counts.most_common()))
    sent = sum(stream.sent for stream in trial.streams)
    answered = sum(len(stream.answered) for stream in trial.streams)
    print(f"{answered} of {sent} datagrams were answered. None skipped its chain, and none came twice.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--topology", default="abilene")
    args = parser.parse_args()
    faults.in_new_lab(soak, args.topology, args.minutes, args.seed)


if __name__ == "__main__":
    main()
