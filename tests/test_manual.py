"""The manual is whole and readable as plain Markdown, as on a git host."""

import re
import runpy
from pathlib import Path

import pytest

import xsbss

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *DOCS.glob("*.md"), *DOCS.glob("validation/*.md")]
PAGES.remove(DOCS / "changelog.md")  # It only includes CHANGELOG.md.


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings}


def test_the_contents_list_every_page():
    listed = re.findall(
        r"\]\(([\w./-]+)", (DOCS / "index.md").read_text(encoding="utf-8")
    )
    unlisted = set(PAGES) - {(DOCS / link).resolve() for link in listed}
    assert unlisted == {ROOT / "README.md", DOCS / "index.md"}


@pytest.mark.parametrize(
    "page", sorted(PAGES), ids=lambda x: x.relative_to(ROOT).as_posix()
)
def test_a_page_needs_no_build(page):
    text = page.read_text(encoding="utf-8")
    assert "```{" not in text
    for link, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        target = page.parent / link if link else page
        assert target.is_file(), link
        assert not anchor or anchor in anchors(target), (link, anchor)
    for table in re.findall(r"<!-- table: \w+ -->\n\n((?:\|.*\n)*)", text):
        header, _, *rows = (line.split(" | ") for line in table.splitlines())
        assert len(header) <= 7
        assert {len(row) for row in rows} == {len(header)}


def test_the_api_page_is_current():
    script = runpy.run_path(str(ROOT / "docs" / "write_api.py"))
    text = script["PAGE"].read_text(encoding="utf-8")
    assert text == script["page"](), "Run python docs/write_api.py"
    for name in set(xsbss.__all__) - {"simulate", "tutorial"}:
        assert f"### `xsbss.{name}`" in text
