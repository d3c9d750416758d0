"""The links in the manual lead somewhere, and the files that it names exist."""

import re

import pytest

from testbed.places import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])
FOLDERS = "vadmux", "tests", "testbed", "benchmarks", "scripts", "examples", "experiments", "deploy", "docs"
PROJECT_PATH = re.compile(rf"(?<![\w./-])(?:{'|'.join(FOLDERS)})/[\w./*-]*[\w/*]")


def prose(page):
    """A page without its code blocks, in which `#` starts a comment and brackets are not links."""
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def anchors(page):
    """The anchors that GitHub makes from a page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


def links(page):
    """Each relative link of a page, as a file and an anchor, which may be empty."""
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", prose(page)):
        yield (page.parent / path).resolve() if path else page, anchor


def broken_links(page):
    return [
        f"{target.name}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


def missing_paths(text):
    return [path for path in PROJECT_PATH.findall(text) if not any(ROOT.glob(path))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_page_links_to_and_names_only_what_exists(page):
    assert broken_links(page) + missing_paths(page.read_text()) == []


def test_the_code_names_only_pages_that_exist():
    sources = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
    named = {page for path in sources for page in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert named
    assert missing_paths(" ".join(named)) == []


def test_the_checks_find_what_is_broken(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "# A `title`\n```sh\n# comment\n```\n[a](#a-title) [b](#comment) [c](gone.md) [d](http://localhost)"
    )
    assert broken_links(page) == ["page.md#comment", "gone.md#"]
    assert missing_paths("`vadmux/gone.py`, vadmux/errors.py. And `vadmux/*/qmf.py`") == ["vadmux/gone.py"]
