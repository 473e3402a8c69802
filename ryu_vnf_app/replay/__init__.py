"""Runs the controller's planning over a trace of traffic, on a simulated clock. See docs/replay.md."""
