"""What goes on the line: frames, synchronization, data slots and error correction."""
