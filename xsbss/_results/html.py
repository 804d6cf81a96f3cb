"""The building blocks of HTML summaries, for notebooks.

Text takes the page's own colour and every tint is translucent, so that one set of
styles suits light and dark themes. The styles are inline, since notebooks may strip
style sheets.
"""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

#: The most components (columns) and variables (rows) in a table: what fits a notebook's
#: width, and about one screen's height.
MOST_COMPONENTS = 12
MOST_VARIABLES = 40

_RULE = "1px solid rgba(128,128,128,.45)"
_CELL = "padding:2px 8px;border:0;color:inherit;vertical-align:top"
_TABLE = (
    "border-collapse:collapse;border:0;margin:6px 0;width:auto;table-layout:auto;"
    "color:inherit;font-size:inherit;font-variant-numeric:tabular-nums"
)


def left_out(variables: int, components: int, where: str) -> str:
    """Return a sentence that points to ``where`` if a table is cut short, or else ""."""
    if variables <= MOST_VARIABLES and components <= MOST_COMPONENTS:
        return ""
    return f" For all {variables} variables and {components} components, see {where}."


def by_component(rows: Sequence[tuple[str, Sequence[str]]], count: int) -> str:
    """Return a table with a column for each of ``count`` components, as far as they fit.

    Each of the ``rows`` is a name, and a list of cells from :func:`cell`.
    """
    count = min(count, MOST_COMPONENTS)
    top = header(["component", *map(str, range(1, count + 1))])
    return table([top, *([_name(name), *cells[:count]] for name, cells in rows)])


def facts(lines: Mapping[str, str]) -> str:
    """Return a table of two columns, with each heading beside its text."""
    return table(
        [_name(name), f'<td style="{_CELL};text-align:left">{_text(text)}</td>']
        for name, text in lines.items()
    )


def _text(text: str) -> str:
    """Escape text, and wrap each dollar sign in a span so that MathJax starts no formula."""
    return escape(text).replace("$", "<span>$</span>")


def cell(text: str, tint: float = 0.0) -> str:
    """Return a right-aligned cell, tinted from blue (``tint=-1``) to red (``tint=1``)."""
    colour = "214,96,77" if tint > 0 else "67,147,195"
    background = f";background:rgba({colour},{0.7 * abs(tint):.2f})" if tint else ""
    style = f"{_CELL};text-align:right;white-space:nowrap{background}"
    return f'<td style="{style}">{_text(text)}</td>'


def _name(text: str) -> str:
    """Return the cell that heads a row."""
    return f'<th scope="row" style="{_CELL};text-align:right">{_text(text)}</th>'


def header(texts: Iterable[str]) -> list[str]:
    """Return the cells of a table's header row."""
    style = f"{_CELL};text-align:right;border-bottom:{_RULE}"
    return [f'<th scope="col" style="{style}">{_text(text)}</th>' for text in texts]


def table(rows: Iterable[Iterable[str]]) -> str:
    """Return a table of rows of cells."""
    body = "".join(f'<tr style="background:none">{"".join(row)}</tr>' for row in rows)
    return f'<table style="{_TABLE}">{body}</table>'


def note(text: str, *, stressed: bool = False) -> str:
    """Return a paragraph of remarks: faint, or with an amber bar if ``stressed``."""
    style = (
        "border-left:3px solid #e0a030;padding-left:8px" if stressed else "opacity:.8"
    )
    return f'<div style="margin:6px 0;{style}">{_text(text)}</div>'


def box(title: str, headline: str, *parts: str) -> str:
    """Return a whole summary: a title and a headline, above ``parts`` that are HTML."""
    return (
        '<div class="tex2jax_ignore mathjax_ignore" '
        'style="font-size:13px;line-height:1.4;overflow-x:auto;margin-bottom:8px">'
        f'<div style="border-bottom:{_RULE};padding:4px 0"><b>{title}</b>: '
        f"{_text(headline)}</div>{''.join(parts)}</div>"
    )
