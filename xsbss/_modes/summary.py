"""The summary of some modes, as text for their ``repr`` and as HTML for notebooks."""

from collections.abc import Callable

import numpy as np

from xsbss._anomalies.anomalies import in_words
from xsbss._fit import trust
from xsbss._fit.summary import correlated
from xsbss._messages import Argument, Message
from xsbss._modes import time_scale
from xsbss._modes.result import ModesResult, VariableMaps
from xsbss._results import html, text

#: A period within this share of a year is taken for the annual cycle.
_NEARLY = 0.05
#: Above this residual, the last EOFs are noticeably mixed with those that follow them.
_ROUGH = 1e-2


def _rhythms(result: ModesResult) -> tuple[list[time_scale.Rhythm], float | None]:
    """Return each mode's rhythm, and the length of a step in seconds if it has one."""
    field = result.fit.read(result.series)
    axis, values = field.time_axis, np.array(field.source().values)[..., 0]
    steps, held = np.sort(axis.steps), np.isfinite(values).any(axis=(0, 1))
    if result.fit.record.step_from_data:
        axis = field.at_times(held).time_axis
        steps, values = np.sort(axis.steps), values[..., held]
    latent = np.tensordot(result.fit.solution.unmixing, values, 1)
    rhythms = [time_scale.rhythm_of(series, steps) for series in latent]
    return rhythms, time_scale.step_seconds(axis.label, axis.seconds)


def columns(result: ModesResult) -> dict[str, list[str]]:
    """Return each mode's share of the variance, any crosstalk and its time scale, as text."""
    found = {"variance": [f"{share:.1%}" for share in np.diag(result.shares())]}
    if result.fit.crosstalk is not None:
        found["crosstalk"] = list(map(trust.percent, result.fit.crosstalk.totals))
    rhythms, seconds = _rhythms(result)
    return found | {"time scale": [time_scale.in_words(x, seconds) for x in rhythms]}


def _headline(result: ModesResult) -> str:
    """Write the number of modes, and the share of the variance that they hold together."""
    count = len(result.fit.components)
    share = np.trace(np.linalg.solve(result.between, result.shares()))
    return f"{count} mode{'s' * (count > 1)}, {min(share, 1):.1%} of the variance"


def _cells(variable: VariableMaps) -> str:
    """Describe a variable's cells: their layout, those left out, and the gaps in the rest."""
    words = [variable.cells.described]
    if unused := int(variable.center.isnull().sum()):
        words.append(f"{unused:,} left out, as they are mostly or wholly missing")
    if variable.gaps:
        words.append(f"{trust.percent(variable.gaps)} gaps, counted as zero anomaly")
    return "; ".join(words)


def _facts(result: ModesResult) -> dict[str, str]:
    """Return the summary's lines on what was used and detected, keyed by their headings."""
    fit, several = result.fit, len(result.variables) > 1
    lines = {"variables": ", ".join(str(x.name) for x in result.variables)}
    lines |= {k: v for k, v in result.detected.items() if k == "left out"}
    cells = {str(x.name): _cells(x) for x in result.variables}
    if several and len(set(cells.values())) > 1:
        lines["cells"] = ". ".join(f"{name}: {words}" for name, words in cells.items())
    else:
        lines["cells"] = next(iter(cells.values()))
    lines |= {k: v for k, v in fit.record.detected.items() if k in ("time", "pool")}
    if result.anomalies is not None:
        lines["anomalies"] = in_words(result.anomalies)
    lines |= result.detected
    if result.residual:
        lines["EOFs"] = f"by iteration, to a residual of {result.residual:.0e}"
    lines["method"] = fit.settings.method.options.method
    lines["kernels"] = ", ".join(map(repr, fit.settings.kernels))
    return lines


def _advice(result: ModesResult) -> list[str]:
    """Return notes on an annual cycle, on ill-defined EOFs, and on correlated series."""
    hints: list[str] = []
    rhythms, seconds = _rhythms(result)
    years = [
        x.steps * (seconds or 0) / time_scale.YEAR * (x.kind == "period")
        for x in rhythms
    ]
    annual = [i for i, x in enumerate(years) if abs(x - 1) < _NEARLY]
    if annual and result.anomalies is None:
        hints.append(
            Message(
                "{start} the annual cycle. To study the variability about it, pass "
                "{anomalies='month'}.",
                start=trust.these(annual, "follows", "follow"),
            )
        )
    if result.residual > _ROUGH:
        hints.append(
            "The last EOFs have nearly the same variance as many that follow, as in noise, "
            "so they were found only roughly. Fewer modes would leave them out."
        )
    return hints + correlated(result.fit)


def _findings(result: ModesResult) -> list[tuple[str, bool]]:
    """Return the sentences on the crosstalk, each with whether it is a caution."""
    if len(result.fit.components) == 1:
        return []
    return trust.findings(result.fit, "pattern")


def as_text(result: ModesResult, spell: Callable[[Argument], str] = str) -> str:
    """Return the ``repr`` of modes; ``spell`` writes the arguments that it names."""
    strength = [f"{x:.4g}" for x in result.fit.solution.strength]
    return text.summary(
        f"<xsbss modes: {_headline(result)}>",
        _facts(result),
        {"strength": strength, **columns(result)},
        [finding for finding, _ in _findings(result)],
        _advice(result),
        spell,
    )


def as_html(result: ModesResult) -> str:
    """Return the HTML summary of modes."""
    count = len(result.fit.components)
    rows = {"strength": [f"{x:.3g}" for x in result.fit.solution.strength]}
    cells = [(x, list(map(html.cell, y))) for x, y in (rows | columns(result)).items()]
    more = f" For all {count} modes, see .strength, .explained_variance_ratio and .crosstalk."
    return html.box(
        "xsbss modes",
        _headline(result),
        html.facts(_facts(result)),
        html.by_component(cells, count),
        html.note(
            "The time scale says how long a series persists: it is the area under its "
            "autocorrelation, unless the series has a period or is mostly a trend."
            + more
            * (count > html.MOST_COMPONENTS)
        ),
        *(html.note(x, stressed=caution) for x, caution in _findings(result)),
        *(html.note(hint, stressed=True) for hint in _advice(result)),
    )
