"""The HTTP side of a node: health, metrics and the web console."""
