"""Reads and changes the kernel's connection table, in a process of its own inside an instance's namespace.

That process is started for each call, so it must start quickly. These modules therefore import only the
standard library and each other, by relative name. `tracking.py`, one folder up, is the caller's side.
"""
