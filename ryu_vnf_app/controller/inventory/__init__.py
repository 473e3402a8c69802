"""Switches, links, hosts and instances: events go in, and typed changes come out."""
