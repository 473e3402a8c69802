"""Plays a replay's scenario as real packets in the lab, and measures what becomes of them."""
