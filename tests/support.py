"""Helpers that tests in several folders share."""

import asyncio
import os

import pytest


def need(present, what):
    """Skip for a user who lacks something, but never in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def run(scenario):
    """Run a live scenario, which fails if it hangs."""
    return asyncio.run(asyncio.wait_for(scenario(), 120))


async def until(condition):
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.02)
