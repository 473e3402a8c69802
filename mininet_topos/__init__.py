"""Topologies for Mininet, and the lab that runs the controller on them.

`custom` and `shapes` use only the standard library, because `mn` runs under the system's Python.
"""
