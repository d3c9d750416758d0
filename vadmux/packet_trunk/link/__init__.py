"""The link under trunk format 3: the handshake, keys, error correction, framing and rate control."""
