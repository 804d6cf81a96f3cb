"""The building blocks of plain-text summaries, for a terminal."""

import re
import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence

from xsbss._messages import Argument, spelled

#: The width of a line, which is a terminal's usual one.
_WIDTH = 80
#: The most components in a table. With the facts above it, that about fills a terminal.
_MOST_ROWS = 12


def wrapped(start: str, text: str, spell: Callable[[Argument], str] = str) -> list[str]:
    """Wrap ``text`` into lines, with ``start`` before the first and a hanging indent.

    ``spell`` writes each argument of ``fit`` that the text names, if it is a ``Message``.
    """
    # Spaces in an argument or a kernel are hidden, so that no line ends inside one.
    text = spelled(text, lambda argument: spell(argument).replace(" ", "\0"))
    text = re.sub(r"\(.*?\)| \* ", lambda part: part[0].replace(" ", "\0"), text)
    lines = textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=start,
        subsequent_indent=" " * len(start),
        break_long_words=False,
    )
    return [line.replace("\0", " ") for line in lines]


def by_component(
    columns: Mapping[str, Sequence[str]], *, last_is_text: bool = True
) -> list[str]:
    """Return the lines of a table with a row for each component, as far as they fit.

    ``columns`` maps each heading to one text for each component. Columns are aligned to
    the right, except for the last if ``last_is_text``.
    """
    count = len(next(iter(columns.values())))
    columns = {"component": [str(i + 1) for i in range(count)], **columns}
    widths = [len(name) for name in columns]
    widths[-1] *= not last_is_text
    rows = [list(columns), *zip(*columns.values(), strict=True)][: _MOST_ROWS + 1]
    lines = ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
    return lines + [f"{'...':>11}  and {count - _MOST_ROWS} more"] * (
        count > _MOST_ROWS
    )


def summary(
    headline: str,
    facts: Mapping[str, str],
    columns: Mapping[str, Sequence[str]],
    findings: Sequence[str],
    notes: Sequence[str],
    spell: Callable[[Argument], str],
) -> str:
    """Return a whole summary: facts by their headings, a table, findings, and then notes.

    ``columns`` is as for :func:`by_component`, and ``spell`` as for :func:`wrapped`.
    """
    lines = [headline]
    for name, fact in facts.items():
        lines += wrapped(f"  {name + ':':<11}", fact, spell)
    lines += ["", *by_component(columns), ""]
    for finding in findings:
        lines += wrapped("  - ", finding, spell)
    for note in notes:
        lines += ["", *wrapped("  Note: ", note, spell)]
    return "\n".join(lines).rstrip()


def sizes(block: Mapping[Hashable, float]) -> str:
    """Write a block's size along each dimension, as in "time: 12, lat: 5"."""
    return ", ".join(f"{dim}: {size:g}" for dim, size in block.items())


def steps_in_words(step: str) -> str:
    """Write the unit of a lag from the time step's label, as "steps of 6h" or "steps"."""
    return "steps" if step == "1" else f"steps of {step}"
