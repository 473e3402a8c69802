"""A packet on its way, and the bytes that it has at that point."""

from dataclasses import dataclass

from ryu_vnf_app.model.wiring import ETH_IPV4, ETH_MPLS, ETH_VLAN, Endpoint
from ryu_vnf_app.network import frames


@dataclass
class Packet:
    at: Endpoint
    headers: dict  # as they are now
    data: bytes  # as it entered
    entered_at: float
    weight: int = 100  # the bytes that it stands for
    due: float = 0
    crossed: tuple = ()
    trail: tuple = ()  # the rules that it met

    def render(self):
        headers, (_, original, at) = self.headers, frames.parse(self.data)
        head = headers["eth_dst"].to_bytes(6, "big") + headers["eth_src"].to_bytes(6, "big")
        for tag in _stack(headers["vlan_vid"], headers.get("vlans_under", 0), 16):
            head += (ETH_VLAN << 16 | tag & 0xFFF).to_bytes(4, "big")
        retyped = headers["eth_type"] != original["eth_type"]
        head += headers["eth_type"].to_bytes(2, "big") if retyped else self.data[at - 2 : at]
        if headers["eth_type"] == ETH_MPLS:
            labels = _stack(headers.get("mpls_label", 0), headers.get("labels_under", 0), 20)
            for depth, label in enumerate(labels, 1):
                head += (label << 12 | (depth == len(labels)) << 8 | 64).to_bytes(4, "big")
        body = bytearray(self.data[at:])
        if original["eth_type"] == ETH_IPV4:
            body[12:20] = (headers["ipv4_src"] << 32 | headers["ipv4_dst"]).to_bytes(8, "big")
        return head + body


def _stack(outer, under, bits):
    stack = []
    while outer:
        stack.append(outer)
        under, outer = divmod(under, 1 << bits)
    return stack
