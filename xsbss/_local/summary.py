"""The summary of local mixtures, as text for their ``repr`` and as HTML for notebooks."""

import numpy as np

from xsbss._fit import grades
from xsbss._fit.trust import percent, these
from xsbss._local.result import LocalResult
from xsbss._results import html, text
from xsbss._typing import Floats


def _headline(result: LocalResult) -> str:
    rank, count = len(result.pooled.components), int(result.wanted.sum())
    return f"{rank} component{'s' * (rank > 1)} in {count} {result.noun}{'s' * (count > 1)}"


def _facts(result: LocalResult) -> dict[str, str]:
    """Return the summary's lines on the groups, keyed by their headings."""
    lines = {"variables": ", ".join(result.pooled.features.labels)}
    counts = result.estimates.n_samples
    if result.bandwidth is None:
        lines["groups"] = f"{result.title}: {result.listed(result.wanted)}"
    else:
        lines["bandwidth"] = result.title
    ends = dict.fromkeys(f"{f(counts[result.sound]):,}" for f in (np.min, np.max))
    lines["samples"] = f"{' to '.join(ends)} in each {result.noun}"
    if unlabelled := counts[~result.wanted].sum():
        lines["samples"] += f"; {unlabelled:,} have no label, and so no fit"
    if (lost := result.wanted & ~result.sound).any():
        lines["no fit"] = f"{result.listed(lost)}, with too little data"
    return lines


def _mean(result: LocalResult, values: Floats) -> Floats:
    """Average ``(group, ...)`` over the groups that have values, by their weights."""
    weights = result.estimates.weight * result.sound * ~np.isnan(values.T).any(axis=0)
    if not weights.any():
        return np.full(values.shape[1:], np.nan)
    return np.asarray(weights @ np.nan_to_num(values) / weights.sum())


def _columns(result: LocalResult) -> dict[str, list[str]]:
    """Return the table's columns, each with a text for every component."""
    estimates = result.estimates
    agreement = estimates.agreement[result.sound]
    squares = [_mean(result, x**2) for x in estimates.residual.swapaxes(0, 1)]
    crosstalk = _mean(result, estimates.crosstalk.sum(axis=-1))
    columns = {
        "mean agreement": [f"{x:.2f}" for x in _mean(result, estimates.agreement)],
        "least": [f"{x:.2f}" for x in agreement.min(axis=0)],
        "residual": [f"{np.sqrt(x.max()):.2f}" for x in squares],
        "crosstalk": ["?" if np.isnan(x) else percent(x) for x in crosstalk],
    }
    if result.bandwidth is None:
        names = np.array(result.names)[result.sound]
        columns["agrees least in"] = names[agreement.argmin(axis=0)].tolist()
    return columns


def _findings(result: LocalResult) -> list[str]:
    """Say which components are the pooled ones everywhere, and which differ beyond chance."""
    agreement = result.estimates.agreement[result.sound]
    totals = result.estimates.crosstalk[result.sound].sum(axis=-1)
    differs = agreement < grades.FIRM.agreement
    # A component that is itself in doubt differs from any other by chance.
    changes = (differs & (totals <= grades.ROUGH.crosstalk)).any(axis=0)
    noun = result.noun
    sentences = [
        (
            ~differs.any(axis=0),
            "is",
            "are",
            f"the same as in the pooled model, in every {noun}.",
        ),
        (
            changes,
            "changes",
            "change",
            f"between {noun}s: see .plot() and .correlation.",
        ),
        (
            differs.any(axis=0) & ~changes,
            "differs",
            "differ",
            "only where the crosstalk is large or unknown, which may be chance.",
        ),
    ]
    return [
        f"{these(np.flatnonzero(chosen).tolist(), one, many)} {rest}"
        for chosen, one, many, rest in sentences
        if chosen.any()
    ]


def _legend(result: LocalResult) -> str:
    noun = result.noun
    return (
        "The agreement is a component's correlation with the pooled one. The residual is the "
        f"typical correlation, within a {noun}, of the pooled component with its worst "
        f"partner. The crosstalk is the mean over the {noun}s."
    )


def as_text(result: LocalResult) -> str:
    """Return the ``repr`` of local mixtures."""
    # The last column is not padded, as it is usually text.
    columns = {
        x: [y.rjust(len(x)) for y in cells] for x, cells in _columns(result).items()
    }
    return text.summary(
        f"<xsbss local mixtures: {_headline(result)}>",
        _facts(result),
        columns,
        _findings(result),
        [_legend(result)],
        str,
    )


def as_html(result: LocalResult) -> str:
    """Return the HTML summary of local mixtures."""
    rows = [(x, list(map(html.cell, y))) for x, y in _columns(result).items()]
    return html.box(
        "xsbss local mixtures",
        _headline(result),
        html.facts(_facts(result)),
        html.by_component(rows, len(result.pooled.components)),
        html.note(_legend(result)),
        *map(html.note, _findings(result)),
    )
