"""All that is particular to a NAT: its addresses, the flows on its two sides, and ICMP errors."""
