"""The kinds of simulated line that `vadmux link` can put between two nodes."""
