"""The datagram session between two nodes, with no I/O."""
