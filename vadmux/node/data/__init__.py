"""Users' data: the TCP tunnel, the console's transfers, and test traffic."""
