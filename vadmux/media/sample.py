"""The sample call: synthetic speech from scripts/make_sample_call.py, with labels made by rule."""

from pathlib import Path

SAMPLE_CALL = Path(__file__).with_name("sample_call.flac")
SAMPLE_LABELS = SAMPLE_CALL.with_suffix(".txt")
