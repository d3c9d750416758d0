"""Helpers that tests in several folders share."""

import os

import pytest


def need(present, what):
    """Skip for a user who lacks something, but never in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")
