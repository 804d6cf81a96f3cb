"""A model as text."""

from __future__ import annotations

import re
import textwrap

import numpy as np

from xsbss._model.record import Record

_WIDTH = 80
_MOST_ROWS = 12

#: The time-mean map dominates a component of which it holds more than this.
_DOMINANT = 0.5


def facts(record: Record) -> dict[str, str]:
    """Return what was used and detected, line by line."""
    options, settings = record.options, record.settings
    method = [settings.method, f"{settings.scatter} scatter"]
    method += [
        f"{name}={value!r}"
        for name in ("rank", "robust", "block")
        if (value := getattr(settings, name)) is not None
    ]
    lines = {"variables": ", ".join(record.channels.labels), **record.detected}
    if options.anomalies is not None:
        lines["anomalies"] = options.anomalies
    if options.weights is not None:
        lines["weights"] = (
            options.weights if isinstance(options.weights, str) else "given"
        )
    lines["method"] = ", ".join(method)
    lines["kernels"] = ", ".join(map(repr, record.kernels)) or "none"
    return lines


def headline(record: Record) -> str:
    """Return the sizes of the problem."""
    rank, p = record.solution.unmixing.shape
    return f"{rank} components of {p} variables, {record.n_samples:,} samples"


def main_variables(record: Record, component: int, most: int = 3) -> str:
    """Name the variables that correlate most with the component at this position."""
    correlation = record.solution.correlation[:, component]
    first, *others = np.argsort(-np.abs(correlation), kind="stable")[:most]
    shown = [first, *(i for i in others if abs(correlation[i]) >= 0.2)]
    return ", ".join(
        f"{record.channels.labels[i]} {correlation[i]:+.2f}" for i in shown
    )


def advice(record: Record) -> str:
    """Return a hint on how to do better, or ""."""
    share = record.map_share
    if share is None or share <= _DOMINANT or record.options.anomalies is not None:
        return ""
    return (
        f"The time-mean map holds about {min(share, 1):.0%} of component 1. To study "
        "variability instead, fit with anomalies='mean' or anomalies='month'."
    )


def as_text(record: Record) -> str:
    """Return the ``repr`` of a model."""
    lines = [f"<xsbss.Model: {headline(record)}>"]
    for name, text in facts(record).items():
        lines += _wrapped(f"  {name + ':':<11}", text)
    lines += ["", "  component  strength  variance  correlates with"]
    shares = record.labelled("explained_variance_ratio").values
    for i, strength in enumerate(record.solution.strength[:_MOST_ROWS]):
        row = f"{i + 1:>11}  {strength:>8.4g}  {shares[i]:>8.1%}"
        lines.append(f"{row}  {main_variables(record, i)}")
    if len(shares) > _MOST_ROWS:
        lines.append(f"{'...':>11}  and {len(shares) - _MOST_ROWS} more")
    if hint := advice(record):
        lines += ["", *_wrapped("  Note: ", hint)]
    return "\n".join(lines)


def _wrapped(start: str, text: str) -> list[str]:
    # Spaces that belong to a kernel are hidden, so that no line ends inside one.
    text = re.sub(r"\(.*?\)| \* ", lambda part: part[0].replace(" ", "\0"), text)
    lines = textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=start,
        subsequent_indent=" " * len(start),
        break_long_words=False,
    )
    return [line.replace("\0", " ") for line in lines]
