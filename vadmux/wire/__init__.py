"""What goes on the line: frames, synchronization and the data channel."""
