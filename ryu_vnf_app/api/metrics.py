"""Prometheus metrics. No label names a flow or a host, since there may be very many."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ryu_vnf_app.model.status import Operations, Summary, TopologyStatus

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_BITS_PER_MBIT = 1e6


def exposition(operations: Operations) -> bytes:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_ControllerCollector(operations))
    return generate_latest(registry)


def _gauge(name: str, meaning: str, labels: str, samples: Iterable[tuple[tuple[str, ...], float]]) -> Metric:
    """Samples with the same labels are added up."""
    sums: dict[tuple[str, ...], float] = defaultdict(float)
    for values, amount in samples:
        sums[values] += amount
    family = GaugeMetricFamily(f"vnf_{name}", meaning, labels=labels.split())
    for values, amount in sums.items():
        family.add_metric(values, amount)
    return family


class _ControllerCollector(Collector):
    def __init__(self, operations: Operations) -> None:
        self.operations = operations

    def collect(self) -> Iterator[Metric]:
        summary, alarms = self.operations.summary(), self.operations.alarms()
        yield from self._summary(summary)
        yield _gauge("alarms_by_kind", "Alarms of a kind", "kind", (((alarm.kind,), 1) for alarm in alarms))
        if summary.role != "standby":
            yield from self._instances()
            yield from self._network()

    def _network(self) -> Iterator[Metric]:
        topology, policies = self.operations.topology(), self.operations.policies()
        yield _gauge(
            "links_down", "Known links that are down", "", [((), sum(not x.up for x in topology.links))]
        )
        yield _gauge(
            "switch_connected",
            "1 if connected",
            "switch",
            (((s.id,), s.connected) for s in topology.switches),
        )
        yield _gauge(
            "switch_rules", "Rules in a switch", "switch", (((s.id,), s.rules) for s in topology.switches)
        )
        yield _gauge(
            "policy_flows", "Flows of a policy", "policy", (((p.policy.name,), p.flows) for p in policies)
        )
        denied = CounterMetricFamily(
            "vnf_policy_denied_packets", "That a policy has dropped", labels=["policy"]
        )
        for each in policies:
            if each.denied_packets is not None:
                denied.add_metric([each.policy.name], each.denied_packets)
        yield denied
        steered = CounterMetricFamily(
            "vnf_policy_bytes", "That its flows have sent, both ways", labels=["policy"]
        )
        for each in policies:
            steered.add_metric([each.policy.name], each.steered_bytes)
        yield steered
        yield from self._links(topology)

    def _links(self, topology: TopologyStatus) -> Iterator[Metric]:
        ways = [((x.a, str(x.a_port), x.b), x.a_to_b_mbps, x.bandwidth_mbps) for x in topology.links]
        ways += [((x.b, str(x.b_port), x.a), x.b_to_a_mbps, x.bandwidth_mbps) for x in topology.links]
        load = ((way, mbps * _BITS_PER_MBIT) for way, mbps, _ in ways if mbps is not None)
        yield _gauge("link_load_bits_per_second", "That a link's port sends", "switch port to", load)
        speed = ((way, mbps * _BITS_PER_MBIT) for way, _, mbps in ways if mbps is not None)
        yield _gauge("link_capacity_bits_per_second", "Of a link, each way", "switch port to", speed)
        names = self.operations.labels().items()
        yield _gauge(
            "switch_info", "The name that a switch is shown by", "switch name", ((x, 1) for x in names)
        )

    def _summary(self, summary: Summary) -> Iterator[Metric]:
        yield _gauge("info", "What is running", "version manager", [((summary.version, summary.manager), 1)])
        figures = {
            "uptime_seconds": ("Since the start", summary.uptime_s),
            "ready": ("1 once new flows can start", summary.ready),
            "settled": ("1 while the switches hold just the desired rules", summary.settled),
            "leader": ("1 while it leads its cluster", summary.role and summary.role == "leader"),
            "plan_cost": ("The cost of the running plan", summary.cost),
            "plan_lower_bound": ("A proven bound on any plan's cost", summary.lower_bound),
            "plan_solve_seconds": ("What the running plan took to make", summary.solve_seconds),
        }
        for name in ("switches", "links", "hosts", "flows", "rules", "alarms"):
            figures[name] = (f"The number of {name}", getattr(summary, name))
        for name, (meaning, value) in figures.items():
            if value is not None:
                yield GaugeMetricFamily(f"vnf_{name}", meaning, value)
        for name, total in summary.counters.items():
            yield CounterMetricFamily(f"vnf_{re.sub(r'[^A-Za-z0-9]', '_', name)}", "Since the start", total)

    def _instances(self) -> Iterator[Metric]:
        instances = self.operations.instances()
        yield _gauge(
            "instances", "Instances", "function state", (((i.function, i.state), 1) for i in instances)
        )
        yield _gauge(
            "clients", "Tied to its instances", "function", (((i.function,), i.clients) for i in instances)
        )
        placed = [((i.function, i.switch or ""), i) for i in instances]
        load = ((place, i.load_mbps * _BITS_PER_MBIT) for place, i in placed)
        yield _gauge("function_load_bits_per_second", "On its instances at a switch", "function switch", load)
        capacity = (
            (place, i.capacity_mbps * _BITS_PER_MBIT)
            for place, i in placed
            if i.state == "up" and i.capacity_mbps is not None
        )
        yield _gauge("function_capacity_bits_per_second", "Of those that are up", "function switch", capacity)
        labels = "id function switch"  # Prometheus gives every sample an `instance` of its own
        own = (((i.id, *place), i.load_mbps * _BITS_PER_MBIT) for place, i in placed)
        yield _gauge("instance_load_bits_per_second", "On one instance", labels, own)
        most = (((i.id, *place), i.capacity_mbps * _BITS_PER_MBIT) for place, i in placed if i.capacity_mbps)
        yield _gauge("instance_capacity_bits_per_second", "Of one instance", labels, most)
