"""Many talkers on few bearers."""
