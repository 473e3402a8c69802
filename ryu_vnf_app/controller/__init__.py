"""The loop that brings the network to the desired state."""
