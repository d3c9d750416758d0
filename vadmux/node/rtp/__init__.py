"""The sockets and settings of a node's RTP."""
