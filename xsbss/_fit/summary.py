"""The summary of a model, as text for its ``repr`` and as HTML for notebooks."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xsbss._anomalies.anomalies import Anomalies, as_argument, in_words
from xsbss._fit import to_modes, trust
from xsbss._fit.result import FitResult
from xsbss._messages import Argument, Message, joined
from xsbss._results import html, text

#: The summary suggests ``anomalies=`` if the time-mean map holds more than this share
#: of component 1.
_DOMINANT = 0.5
#: The summary suggests removing trends if they hold more than the share ``_TRENDING``
#: of any of the leading components. A trend is not a stationary field, so it
#: mixes the components well before it dominates one.
_TRENDING = 0.25
#: The least correlation worth mentioning. Below it, two fields share under 4% of their
#: variance.
_CORRELATED = 0.2


def _facts(result: FitResult) -> dict[str, str]:
    """Return the summary's lines on what was used and detected, keyed by their headings."""
    options, chosen = result.settings.data, result.settings.method.options
    method: list[str | Argument] = [chosen.method, f"{chosen.scatter} scatter"]
    method += [
        Argument(name, value)
        for name in ("rank", "robust", "block")
        if (value := getattr(chosen, name)) is not None
    ]
    method += [Argument("incomplete", chosen.incomplete)] * chosen.uses_incomplete
    lines = {"variables": ", ".join(result.features.labels), **result.record.detected}
    if result.anomalies is not None:
        lines["anomalies"] = in_words(result.anomalies)
    if options.weights is not None:
        lines["weights"] = (
            str(options.weights) if isinstance(options.weights, str) else "given"
        )
    lines["method"] = joined(", ", method)
    lines["kernels"] = ", ".join(map(repr, result.settings.kernels)) or "none"
    return lines


def _headline(result: FitResult) -> str:
    """Write the numbers of components, variables and samples."""
    rank, p = result.solution.unmixing.shape
    return f"{rank} components of {p} variables, {result.record.n_samples:,} samples"


def _main_variables(result: FitResult, component: int, most: int = 3) -> str:
    """List up to ``most`` variables that correlate best with a component, counted from 0."""
    correlation = result.solution.correlation[:, component]
    first, *others = np.argsort(-np.abs(correlation), kind="stable")[:most]
    shown = [first, *(i for i in others if abs(correlation[i]) >= _CORRELATED)]
    labels = result.features.labels
    return ", ".join(f"{labels[i]} {correlation[i]:+.2f}" for i in shown)


def _shares(result: FitResult) -> dict[str, list[str]]:
    """Return each component's explained variance and any crosstalk, as percentages."""
    explained = result.labelled("explained_variance_ratio").values
    shares = {"variance": [f"{share:.1%}" for share in explained]}
    if result.crosstalk is not None:
        shares["crosstalk"] = list(map(trust.percent, result.crosstalk.totals))
    return shares


def _findings(result: FitResult) -> list[tuple[str, bool]]:
    """Return the sentences below the table, each with whether it is a caution."""
    return trust.findings(result) + trust.plain_variables(result)


def _advice(result: FitResult) -> list[str]:
    """Return notes on a dominant mean map, on trends, and on correlated components."""
    hints: list[str] = []
    share, anomalies = result.slow_shares.mean_map, result.anomalies
    if share is not None and share > _DOMINANT and anomalies is None:
        hints.append(
            Message(
                "The time-mean map holds about {share:.0%} of component 1. To study "
                "variability instead, fit with {anomalies='mean'} or "
                "{anomalies='month'}.",
                share=min(share, 1),
            )
        )
    anomalies = anomalies or Anomalies()
    if result.slow_shares.trends is not None and not anomalies.trend:
        leading = result.slow_shares.trends[: trust.LEADING]
        if leading.max() > _TRENDING:
            hints.append(
                Message(
                    "A linear trend holds about {share:.0%} of component {component}. "
                    "To study variability about it, fit with {recipe}.",
                    share=min(leading.max(), 1),
                    component=leading.argmax() + 1,
                    recipe=as_argument(anomalies, trend=True),
                )
            )
    if to_modes.stacks_cells(
        xr.Dataset(coords=result.features.levels), result.settings.data
    ):
        hints.append(to_modes.CELLS_STACKED)
    return hints + correlated(result)


def correlated(result: FitResult) -> list[str]:
    """Return a note if the components correlate, as some methods allow; else no note."""
    rows, covariance = result.solution.unmixing, result.solution.covariance
    correlations = np.triu(rows @ covariance @ rows.T, 1)
    i, j = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    if abs(correlations[i, j]) < _CORRELATED:
        return []
    return [
        f"The components correlate in this sample, most of all {i + 1} and {j + 1} "
        f"({correlations[i, j]:+.2f}). This method allows it, since a few large patterns "
        "correlate by chance or share a cause, such as the seasons. The components' shares "
        "of the variance then overlap."
    ]


def as_text(result: FitResult, spell: Callable[[Argument], str] = str) -> str:
    """Return the ``repr`` of a model; ``spell`` writes the arguments that it names."""
    columns = {
        "strength": [f"{x:.4g}" for x in result.solution.strength],
        **_shares(result),
        "correlates with": [_main_variables(result, i - 1) for i in result.components],
    }
    findings = [finding for finding, _ in _findings(result)]
    headline = f"<xsbss.Model: {_headline(result)}>"
    return text.summary(
        headline, _facts(result), columns, findings, _advice(result), spell
    )


def as_html(result: FitResult) -> str:
    """Return the HTML summary of a model, with every variable's correlations in a table."""
    correlation = result.solution.correlation
    rows = [("strength", [html.cell(f"{x:.3g}") for x in result.solution.strength])]
    rows += [
        (name, list(map(html.cell, texts))) for name, texts in _shares(result).items()
    ]
    rows += [
        (label, [html.cell(f"{r:+.2f}", r) for r in row[: html.MOST_COMPONENTS]])
        for label, row in zip(result.features.labels, correlation, strict=True)
    ][: html.MOST_VARIABLES]
    return html.box(
        "xsbss.Model",
        _headline(result),
        html.facts(_facts(result)),
        html.by_component(rows, len(result.components)),
        html.note(
            "Colours: each variable's correlation with each component."
            + html.left_out(
                len(correlation), len(result.components), "model.correlation"
            )
        ),
        *(html.note(x, stressed=caution) for x, caution in _findings(result)),
        *(html.note(hint, stressed=True) for hint in _advice(result)),
    )
