"""Brings the switches in line with what is desired: updates, punt rules and restart."""
