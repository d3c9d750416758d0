"""Synthetic traffic: the talkers and calls that load a trunk, in the lab and on a live node alike."""
