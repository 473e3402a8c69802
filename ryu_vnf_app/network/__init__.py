"""What is learned from the switches: ports, links, hosts, flows and rates."""
