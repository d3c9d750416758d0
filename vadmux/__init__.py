"""Speech on a 56 kbps line, and user data in its silences."""

__version__ = "0.1.0"
