"""RTP for a bank of talkers (RFC 3550), with no I/O. The sockets are in `vadmux.node.rtp`."""
