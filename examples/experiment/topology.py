"""A client and a server, with two ways between them."""

from mininet.topo import Topo


class Triangle(Topo):
    def build(self, mbps=100):
        s1, s2, s3 = (self.addSwitch(f"s{number}") for number in (1, 2, 3))
        self.addLink(self.addHost("client", ip="10.0.0.1/24"), s1)
        self.addLink(self.addHost("server", ip="10.0.0.2/24"), s3)
        for one, other in ((s1, s2), (s2, s3), (s1, s3)):
            self.addLink(one, other, bw=mbps)


topos = {"triangle": Triangle}
