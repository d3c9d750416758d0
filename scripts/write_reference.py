"""Writes the manual's generated pages: python -m scripts.write_reference"""

from scripts import options_reference, python_reference
from testbed.places import ROOT

PAGES = {
    "docs/reference/options.md": options_reference.page,
    "docs/reference/python.md": python_reference.page,
}

if __name__ == "__main__":
    for path, make in PAGES.items():
        (ROOT / path).write_text(make(), encoding="utf-8")
        print(f"wrote {path}")
