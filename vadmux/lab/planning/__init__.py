"""The planner: how many calls fit on a circuit, with vadmux and with ordinary RTP."""
