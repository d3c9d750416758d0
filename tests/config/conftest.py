import logging
import os

import pytest


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])  # the live commands set up logging of their own
    for name in [name for name in os.environ if name.startswith("VADMUX_")]:
        monkeypatch.delenv(name)
