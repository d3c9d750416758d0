"""Error correction: the codes, the blocks that hold them, and the choice of the FEC level."""
