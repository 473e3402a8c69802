"""Every packet that the controller drops is counted, and raises an alarm that says why and what to do."""

from __future__ import annotations

from typing import NamedTuple

from ryu_vnf_app.controller.world import World

_SHOWN_S = 30
_GAP_S = 3  # without a drop, after which a run of them is over
_MOST_RUNS = 1000


class Cause(NamedTuple):
    """A kind of drop: its counter, its alarm, and how long it must go on to raise that."""

    counter: str  # counted as `packets_dropped_` and this
    kind: str  # of the alarm
    message: str  # `{where}` is the alarm's subject
    # An update or a failure causes a few of these, so they raise an alarm only if they go on for this long.
    patience_s: float = 0


MALFORMED = Cause(
    "malformed",
    "malformed",
    "frames from {where} are dropped: {what}. Check the sender, and that the switch hands over whole packets",
)
LABEL_RANGE = Cause(
    "labelled",
    "labelled",
    "frames with VLAN id {vlan} from {where} are dropped: the controller's labels are {low} to {high}. "
    "Move the VLAN or `labels.range`",
)
FOREIGN_VLAN = Cause(
    "vlan",
    "vlan",
    "{frames} from {where} are dropped: that port's `vlans` do not allow them. Correct the host or the list",
)
BROADCASTS = Cause(
    "flood",
    "flood",
    "broadcasts from {where} are dropped: it sends more than the controller passes on to so many switches. "
    "Find the sender, or raise `limits.packets_per_port`",
)
STACKED_TAGS = Cause(
    "labelled",
    "labelled",
    "frames of EtherType {eth_type:#06x} from {where} are dropped: hosts may send one 802.1Q VLAN tag, and "
    "no MPLS label. Take the others off before the switch",
)
LOOPED = Cause(
    "looped",
    "loop",
    "frames that the controller sent on come back in at {where}, and are dropped. Unplug the loop, or give "
    "one of its ports `role: unmanaged`",
    patience_s=2,
)
OVER_LIMIT = Cause(
    "over_limit", "limit", "too many {what}: new ones at {port} are dropped. Raise `limits.{key}`"
)
FRAGMENTS = Cause(
    "fragment",
    "fragments",
    "fragments from {where} are dropped: they could belong to policies with different chains. Give those "
    "policies prefixes that tell them apart, or lower the sender's packet size",
)
MULTICAST = Cause(
    "multicast",
    "multicast",
    "multicast and broadcast of policy {where} are dropped, such as from {port} to {group}: they cannot "
    "cross a chain. Exempt them with an earlier policy that has `chain: []`",
)
LACP = Cause(
    "lacp",
    "lacp",
    "LACP frames from {where} are dropped: the controller takes no part in a bond, which therefore stays "
    "down or uses one cable. Set the host's bond to active-backup",
)
UNTRANSLATABLE = Cause(
    "untranslatable",
    "untranslatable",
    "packets of policy {policy} from {where} are dropped: {what}. Narrow the policy, or exempt them with an "
    "earlier one",
)
UNSOLICITED = Cause(
    "untranslatable",
    "untranslatable",
    "packets from {where} to the translated address {address} are dropped: no flow went there through the "
    "NAT. If they are replies, let them come from the MAC address that the requests go to",
    patience_s=2,
)
ICMP_ERROR = Cause(
    "untranslatable",
    "untranslatable",
    "ICMP errors from {where} about packets of policy {policy} are dropped: past the NAT, another policy "
    "would take them through its own chain. Give that policy a `proto`",
)
ICMP_ERROR_OUTDATED = Cause(
    "untranslatable",
    "untranslatable",
    "ICMP errors that come out at {where} are dropped: the policies changed while they were on their way",
    patience_s=3,
)
SHADOWED_REPLY = Cause(
    "untranslatable",
    "untranslatable",
    "replies from {src} to {dst} are dropped where they leave the NAT {where}: they match a policy that "
    "has no flow through it, or look like requests. Give the policies prefixes that tell clients from "
    "servers",
    patience_s=3,
)
OTHER_ADDRESS = Cause(
    "untranslatable",
    "untranslatable",
    "packets from {src} to {dst} are dropped where they leave the NAT {where}: their connection has another "
    "policy's address, as one that began with a fragment may. Give the policies prefixes that tell them "
    "apart, or open a new connection",
    patience_s=3,
)
NO_RECEIVER = Cause(
    "no_receiver",
    "undelivered",
    "packets from {where} to {receiver} are dropped: no such host answers. Check that it is up and cabled",
)
NOT_READY = Cause(
    "not_ready",
    "undelivered",
    "packets from {where} are dropped: the port or its switch is not in use yet. If this lasts, see the "
    "switch's alarms",
    patience_s=12,
)
NO_RULES = Cause(
    "no_chain",
    "undelivered",
    "packets from {where} are dropped: their flow got no rules in time ({why}). See `vnfctl flows` and "
    "`vnfctl status`",
)
QUEUE_FULL = Cause(
    "queue_full",
    "undelivered",
    "packets from {where} are dropped: more came than can be held while {why}. Slow the sender's start",
)
HOST_ON_LINK = Cause(
    "on_link",
    "host-on-link",
    "frames from {mac} at {where} are dropped: that port leads to another OpenFlow switch, so it can have no "
    "hosts. Cable the switches directly, and the host or its ordinary switch to a port of its own",
    patience_s=1,
)
UNKNOWN_LABEL = Cause(
    "stray",
    "stray",
    "labelled frames ({label}) that no rule expects come in at {where}, and are dropped. Check that the port "
    "leads to just one OpenFlow switch, and that nothing on the way changes the label",
    patience_s=5,
)
CHANGED_BY_INSTANCE = Cause(
    "stray",
    "stray",
    "packets from {src} to {dst} that come out of instance {where} at {port} belong to no flow there, and "
    "are dropped. A function must keep the MAC addresses and its policy's match, unless it declares "
    "`rewrites`",
    patience_s=3,
)
MISROUTED = Cause(
    "stray",
    "stray",
    "packets from {src} to {dst} that come out of instance {where} at {port} belong to no flow there, and "
    "are dropped. A routed appliance must send a packet on by its other leg if it has two, change no address "
    "or port, and use another interface for traffic of its own",
    patience_s=3,
)
UNROUTABLE = Cause(
    "unroutable",
    "unroutable",
    "packets of policy {policy} from {src} to {dst} at {where} are dropped: a routed function cannot take a "
    "link-local address, or a NAT's. Narrow the policy, or exempt them with an earlier one",
)
ADDRESSES_IN_USE = Cause(
    "unroutable",
    "unroutable",
    "packets from {src} to {dst} at {where} are dropped: these addresses already cross a routed function "
    "between {ports}, in another VLAN or at other ports, and it could not tell the two apart. Give the "
    "policy an `ingress`; or, if a router lies between, give its ports `role: uplink`",
    patience_s=4,
)
ROUTER_ERROR = Cause(
    "unroutable",
    "unroutable",
    "ICMP errors that instance {where} sends are dropped: they match policy {policy}, and have not crossed "
    "its chain. Exempt the source {src} with an earlier policy that has `chain: []`",
)
ROUTER_PROBE = Cause(
    "malformed",
    "malformed",
    "packets of IP protocol 255 from {where} are dropped: the controller's own probes have that number",
    patience_s=3,
)


class Drops:
    def __init__(self, world: World) -> None:
        self._world = world
        self._runs: dict[tuple[Cause, str], tuple[float, float]] = {}  # the first drop and the latest
        causes = (each for each in globals().values() if isinstance(each, Cause))
        world.journal.counters.update({f"packets_dropped_{each.counter}": 0 for each in causes})

    def report(self, cause: Cause, where: str, **details: object) -> None:
        """Counts one drop. `details` fill in the cause's message."""
        journal, now = self._world.journal, self._world.now
        journal.counters[f"packets_dropped_{cause.counter}"] += 1
        if cause.patience_s:
            if len(self._runs) > _MOST_RUNS:
                self._runs.clear()
            first, latest = self._runs.get((cause, where), (now, now))
            first = first if now - latest < _GAP_S else now
            self._runs[cause, where] = first, now
            if now - first < cause.patience_s:
                return
        journal.alarm(cause.kind, where, cause.message.format(where=where, **details), now + _SHOWN_S)
