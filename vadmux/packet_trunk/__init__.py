"""Trunk format 3: each period is a packet, whose bits are shared among those who speak."""
