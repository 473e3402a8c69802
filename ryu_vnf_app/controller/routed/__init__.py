"""All that is particular to routed appliances, which lose a packet's MAC addresses. The stages call it."""
