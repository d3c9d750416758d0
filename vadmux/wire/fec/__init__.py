"""Error correction: the codes, the blocks that hold them, and the choice of their strength."""
