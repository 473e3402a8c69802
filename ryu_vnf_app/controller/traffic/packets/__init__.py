"""Packet-ins: which flow a packet belongs to, and holding or dropping it."""
