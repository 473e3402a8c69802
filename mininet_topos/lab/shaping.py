"""Gives links their bandwidths and delays, as far as the kernel has the queues for that."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

from ryu_vnf_app.vnf.driver import DriverError
from ryu_vnf_app.vnf.processes import run

# The options of a Mininet link that each kind of queue serves.
LINK_OPTIONS = {"htb": ("bw",), "netem": ("delay", "jitter", "loss", "max_queue_size")}
LACKING = {"htb": "their bandwidths", "netem": "their delays or losses"}


@lru_cache
def kernel_has(queue: str) -> bool:
    try:
        run(["unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", queue])
    except DriverError:
        return False
    return True


def queue_commands(interface: str, mbps: float | None, delay_ms: float | None) -> Iterator[str]:
    """For `tc -batch`."""
    parent = "root"
    if mbps and kernel_has("htb"):
        parent = "parent 1:1"
        yield f"qdisc replace dev {interface} root handle 1: htb default 1"
        bits = max(8, round(mbps * 1e6))
        yield f"class add dev {interface} parent 1: classid 1:1 htb rate {bits}bit burst 15k quantum 1600"
    if delay_ms and kernel_has("netem"):
        yield f"qdisc replace dev {interface} {parent} netem delay {delay_ms:.3f}ms limit 10000"
