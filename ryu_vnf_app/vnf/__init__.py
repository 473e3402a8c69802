"""Drivers that start and stop instances, and the built-in functions."""
