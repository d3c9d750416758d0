"""Other projects' detectors, to compare with."""
