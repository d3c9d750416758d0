"""The datagram session between two nodes, with its order, parity and cipher, and no I/O."""
