"""Topologies for Mininet, and the lab that runs them."""
