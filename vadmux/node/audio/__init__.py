"""A node's audio: where it comes from, how it is played out, and where it goes."""
