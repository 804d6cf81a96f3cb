"""The manual is whole and readable as plain Markdown, as on a git host."""

import re
import runpy
from pathlib import Path

import pytest

import xsbss

ROOT = Path(__file__).resolve().parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = sorted({ROOT / x for x in re.findall(r"\]\((docs/[\w-]+\.md)", README)})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_linked_page_needs_no_build(page):
    text = page.read_text(encoding="utf-8")
    assert "```{" not in text
    for link in re.findall(r"\]\(([\w./-]+)", text):
        target = (page.parent / link).resolve()
        assert target.is_file(), link
        assert target.suffix != ".md" or target in PAGES, link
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
