"""One call on one line: its sender, its receiver and its terminal."""
