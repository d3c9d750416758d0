"""The line between nodes: its datagrams, and the relay that impairs it."""
