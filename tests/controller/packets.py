"""A packet on its way, and the bytes that it has at that point."""

from ryu_vnf_app.model.wiring import ETH_MPLS, ETH_VLAN, TRANSPORTS
from ryu_vnf_app.network import frames

# Where each field lies after the ethernet type, and its size. Ports lie after an IP header without options.
_PLACES = {
    "ipv4_src": (12, 4),
    "ipv4_dst": (16, 4),
    "ipv6_src": (8, 16),
    "ipv6_dst": (24, 16),
    "arp_op": (6, 2),
    "arp_sha": (8, 6),
    "arp_spa": (14, 4),
    "arp_tha": (18, 6),
    "arp_tpa": (24, 4),
}
_PORTS = {f"{name}_{end}": at for name in TRANSPORTS.values() for end, at in (("src", 0), ("dst", 2))}


class Packet:
    due = 0
    serial = datagram = sent_as = None  # if a simulated host has sent it
    crossed = ()  # instances, each with whether it went backwards; None where one port cannot tell
    trail = ()  # the rules that it met
    alias = None  # of its sender, once a NAT has translated it
    mixed = False  # a NAT has joined it to fragments, which may have had the address of another policy
    flooded = False  # the controller sent it without knowing its receiver
    released_without_table = False

    def __init__(self, at, data, entered_at, weight):
        self.at, self.began_at, self.entered_at = at, at, entered_at
        self.weight = weight  # the bytes that it stands for
        self.load(data)

    def load(self, data):
        self.data, self.headers, self.payload_at = frames.parse(data)
        self._loaded = self.headers

    def copy(self, headers):
        twin = object.__new__(Packet)
        twin.__dict__ = {**self.__dict__, "headers": headers, "due": 0}
        return twin

    @property
    def labelled(self):
        """Or tagged otherwise than when it entered."""
        now, then = self.headers, self._loaded
        retagged = now["vlan_vid"] != then["vlan_vid"] or now["eth_type"] != then["eth_type"]
        return retagged or bool(now.get("vlans_under") or now.get("mpls_label"))

    def render(self):
        headers, loaded, at = self.headers, self._loaded, self.payload_at
        if loaded.items() <= headers.items() and len(headers) <= len(loaded) + ("in_port" in headers):
            return self.data
        head = headers["eth_dst"].to_bytes(6, "big") + headers["eth_src"].to_bytes(6, "big")
        for tag in _stack(headers["vlan_vid"], headers.get("vlans_under", 0), 16):
            head += (ETH_VLAN << 16 | tag & 0xFFF).to_bytes(4, "big")
        retyped = headers["eth_type"] != loaded["eth_type"]
        head += headers["eth_type"].to_bytes(2, "big") if retyped else self.data[at - 2 : at]
        if headers["eth_type"] == ETH_MPLS:
            labels = _stack(headers.get("mpls_label", 0), headers.get("labels_under", 0), 20)
            for depth, label in enumerate(labels, 1):
                head += (label << 12 | (depth == len(labels)) << 8 | 64).to_bytes(4, "big")
        body = bytearray(self.data[at:])
        for name, value in headers.items() - loaded.items():
            if name in _PLACES or name in _PORTS:
                start, size = _PLACES.get(name) or (_PORTS[name] + (20 if "ipv4_src" in loaded else 40), 2)
                body[start : start + size] = value.to_bytes(size, "big")
        return head + body


def _stack(outer, under, bits):
    stack = []
    while outer:
        stack.append(outer)
        under, outer = divmod(under, 1 << bits)
    return stack
