"""The manual points at things that exist."""

import re

import pytest

from tests.projects import REPO

PAGES = [REPO / "README.md", *sorted(REPO.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])


def test_the_map_of_the_paper_names_real_files():
    names = re.findall(r"`(\w+/[\w/]+\.py)`", (REPO / "docs/paper.md").read_text())
    assert len(names) > 50
    for name in names:
        assert (REPO / ("tests" if "/test_" in name else "pipeline") / name).is_file(), name
