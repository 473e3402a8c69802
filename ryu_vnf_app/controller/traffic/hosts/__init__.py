"""Where hosts are, and their ARP and neighbour discovery."""
