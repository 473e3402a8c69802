"""Runs Mininet, Open vSwitch and the controller in private namespaces, which take everything with them."""
