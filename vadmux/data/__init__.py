"""The data channel: packets in slots, and reliable streams over them."""
