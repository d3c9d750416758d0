"""The published detectors, as published."""
