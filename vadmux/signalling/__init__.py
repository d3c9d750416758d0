"""Call control between the two nodes. It knows nothing of SIP, and has no I/O."""
