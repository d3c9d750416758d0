"""RTP for a bank of talkers (RFC 3550). Only `ports` has sockets."""
