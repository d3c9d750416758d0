"""The data channel: packets in spare slots, shared by logical channels such as reliable streams."""
