"""The legs of a node: files, pipes, recorders, phones, live audio and Python programs."""
