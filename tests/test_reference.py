"""The manual's generated pages say what the code does today."""

import pytest

from scripts import python_reference
from scripts.write_reference import PAGES
from testbed.places import ROOT
from tests.released.describe import NEVER_CONSTRUCTED


@pytest.mark.parametrize("path", PAGES)
def test_a_generated_page_is_not_stale(path):
    written = (ROOT / path).read_text(encoding="utf-8")
    assert written == PAGES[path](), "run: python -m scripts.write_reference"


@pytest.mark.parametrize("name", sorted(NEVER_CONSTRUCTED))
def test_the_reference_says_how_to_get_what_cannot_be_constructed(name):
    entry = python_reference.page().split(f"### `{name}`")[1].split("###")[0]
    assert "Get one from" in entry and f"{name}(" not in entry
