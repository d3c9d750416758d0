"""What takes streams of the data channel: the TCP tunnel and the console's transfers."""
