"""Speech detectors and the gate that follows them."""
