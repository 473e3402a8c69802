"""Ties each client to the instances that hold its connections, and moves that state when it must."""
