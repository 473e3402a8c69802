"""Packet-ins, held packets, flows and counters."""
