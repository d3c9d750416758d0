"""One simulated call, and captures of its line."""
