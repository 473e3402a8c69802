"""The loop that brings the network to the wanted state."""
