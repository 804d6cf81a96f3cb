"""Models and results as HTML, for notebooks.

Text takes the page's own colour and every tint is translucent, so that one set of
styles suits light and dark themes. They are inline, since notebooks may strip others.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from xsbss._model import display
from xsbss._model.record import Record

if TYPE_CHECKING:
    from xsbss._model.results import BootstrapResult, SignalEstimate, SignalTestResult

_MOST_COMPONENTS = 12
_MOST_VARIABLES = 40

_RULE = "1px solid rgba(128,128,128,.45)"
_CELL = "padding:2px 8px;border:0;color:inherit;vertical-align:top"
_TABLE = (
    "border-collapse:collapse;border:0;margin:6px 0;width:auto;table-layout:auto;"
    "color:inherit;font-size:inherit;font-variant-numeric:tabular-nums"
)


def model(record: Record) -> str:
    """Show what was detected, and what each component is made of."""
    correlation = record.solution.correlation
    shares = record.labelled("explained_variance_ratio").values
    rows = [
        ("strength", [_cell(f"{x:.3g}") for x in record.solution.strength]),
        ("variance", [_cell(f"{share:.1%}") for share in shares]),
    ]
    rows += [
        (label, [_cell(f"{r:+.2f}", r) for r in row[:_MOST_COMPONENTS]])
        for label, row in zip(record.channels.labels, correlation, strict=True)
    ][:_MOST_VARIABLES]
    return _box(
        "xsbss.Model",
        display.headline(record),
        _facts(display.facts(record)),
        _by_component(rows, len(shares)),
        _note(
            "Colours: each variable's correlation with each component."
            + _left_out(len(correlation), len(shares), "model.correlation")
        ),
        _note(hint, stressed=True) if (hint := display.advice(record)) else "",
    )


def signal_test(test: SignalTestResult) -> str:
    """Show a test, and how to read it."""
    return _box(
        "SignalTestResult",
        f"the hypothesis of {_signals(test.q)}",
        _tests([test]),
        _note(f"A small p-value means that there are more than {test.q}."),
    )


def signal_estimate(estimate: SignalEstimate) -> str:
    """Show an estimate and the tests that led to it."""
    return _box(
        "SignalEstimate",
        _signals(estimate.n_signals),
        _tests(estimate.tests),
        _note("A small p-value means that there are more than q signals."),
    )


def bootstrap(result: BootstrapResult) -> str:
    """Show the intervals of the correlations."""
    low, high = (end["correlation"] for end in result.confidence_interval)
    shown = np.s_[:_MOST_VARIABLES, :_MOST_COMPONENTS]
    labels = low["variable"].values[:_MOST_VARIABLES]
    rows = [
        (str(label), [_interval(*ends) for ends in zip(lows, highs, strict=True)])
        for label, lows, highs in zip(
            labels, low.values[shown], high.values[shown], strict=True
        )
    ]
    block = ", ".join(f"{dim}: {size:g}" for dim, size in result.block.items())
    return _box(
        "BootstrapResult",
        f"{100 * result.confidence_level:g}% intervals from {result.n_resamples} "
        f"resamples of {result.n_blocks} blocks",
        _facts({"block": block}),
        _by_component(rows, low.shape[1]),
        _note(
            "Intervals of the correlations, coloured where they exclude 0."
            + _left_out(low.shape[0], low.shape[1], "confidence_interval")
        ),
    )


def _interval(low: float, high: float) -> str:
    return _cell(f"{low:+.2f} to {high:+.2f}", (low + high) / 2 * (low * high > 0))


def _signals(count: int) -> str:
    return f"{count} signal{'s' * (count != 1)}"


def _left_out(variables: int, components: int, where: str) -> str:
    if variables <= _MOST_VARIABLES and components <= _MOST_COMPONENTS:
        return ""
    return f" For all {variables} variables and {components} components, see {where}."


def _tests(tests: Iterable[SignalTestResult]) -> str:
    rows = [
        [t.q, t.method, f"{t.statistic:.6g}", t.df, f"{t.pvalue:.3g}"] for t in tests
    ]
    header = _header(["q", "method", "statistic", "df", "p-value"])
    return _table([header, *([_cell(str(x)) for x in row] for row in rows)])


def _by_component(rows: Sequence[tuple[str, Sequence[str]]], count: int) -> str:
    count = min(count, _MOST_COMPONENTS)
    header = _header(["component", *map(str, range(1, count + 1))])
    return _table([header, *([_name(name), *cells[:count]] for name, cells in rows)])


def _facts(facts: Mapping[str, str]) -> str:
    return _table(
        [_name(name), f'<td style="{_CELL};text-align:left">{_text(text)}</td>']
        for name, text in facts.items()
    )


def _text(text: str) -> str:
    """Escape text. Alone in an element, a dollar sign starts no formula in MathJax."""
    return escape(text).replace("$", "<span>$</span>")


def _cell(text: str, tint: float = 0.0) -> str:
    colour = "214,96,77" if tint > 0 else "67,147,195"
    background = f";background:rgba({colour},{0.7 * abs(tint):.2f})" if tint else ""
    style = f"{_CELL};text-align:right;white-space:nowrap{background}"
    return f'<td style="{style}">{_text(text)}</td>'


def _name(text: str) -> str:
    return f'<th scope="row" style="{_CELL};text-align:right">{_text(text)}</th>'


def _header(texts: Iterable[str]) -> list[str]:
    style = f"{_CELL};text-align:right;border-bottom:{_RULE}"
    return [f'<th scope="col" style="{style}">{_text(text)}</th>' for text in texts]


def _table(rows: Iterable[Iterable[str]]) -> str:
    body = "".join(f'<tr style="background:none">{"".join(row)}</tr>' for row in rows)
    return f'<table style="{_TABLE}">{body}</table>'


def _note(text: str, *, stressed: bool = False) -> str:
    style = (
        "border-left:3px solid #e0a030;padding-left:8px" if stressed else "opacity:.8"
    )
    return f'<div style="margin:6px 0;{style}">{_text(text)}</div>'


def _box(title: str, headline: str, *parts: str) -> str:
    return (
        '<div class="tex2jax_ignore mathjax_ignore" '
        'style="font-size:13px;line-height:1.4;overflow-x:auto;margin-bottom:8px">'
        f'<div style="border-bottom:{_RULE};padding:4px 0"><b>{title}</b>: '
        f"{_text(headline)}</div>{''.join(parts)}</div>"
    )
