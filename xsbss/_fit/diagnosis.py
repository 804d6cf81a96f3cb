"""The summary of a diagnosis, as text and as HTML.

It gives a verdict on each component, then the agreements and residuals behind the
verdicts, and last the p-values. ``_inference/diagnosis.py`` defines these terms.
"""

import numpy as np

from xsbss._fit.result import FitResult
from xsbss._fit.trust import percent, these
from xsbss._inference.crosstalk import MIXED
from xsbss._inference.diagnosis import Checks
from xsbss._results import html, text
from xsbss._typing import Floats

#: The limits (least agreement, most crosstalk, most residual) within which a component
#: holds up firmly, or roughly. At these agreements, it shares 90% or 80% of its
#: variance with its match in each half.
_FIRM, _ROUGH = (0.95, MIXED, 0.1), (0.9, 0.2, 0.2)

#: The significance level of the diagnosis's two tests.
_LEVEL = 0.05


def halves(checks: Checks) -> list[str]:
    """Return a label for each half that was compared, such as "time, first half"."""
    return [f"{axis}, {x} half" for axis in checks.axes for x in ("first", "second")]


def _worst_agreement(checks: Checks) -> Floats:
    """Return each component's least agreement; a half that failed to separate gives 0."""
    return np.asarray(np.nan_to_num(checks.agreement).min(axis=0, initial=np.inf))


def _worst_residual(checks: Checks) -> Floats:
    """Return each component's largest absolute residual, over kernels and components."""
    return np.asarray(np.abs(checks.residual).max(axis=(0, 2)))


def _verdicts(result: FitResult, checks: Checks) -> list[tuple[str, bool]]:
    """Return sentences on which components hold up, each with whether it is a caution."""
    if not checks.axes:
        return [("No axis has data in both halves, so no halves were compared.", True)]
    agreement = _worst_agreement(checks)
    # Residuals count only if they are significant. Large patterns correlate by chance,
    # and the crosstalk already allows for that.
    residual = _worst_residual(checks) * (checks.uncorrelated < _LEVEL)
    crosstalk = result.crosstalk
    totals = np.zeros(len(residual)) if crosstalk is None else crosstalk.totals
    firm, rough = (
        (agreement >= least) & (totals <= most) & (residual <= left)
        for least, most, left in (_FIRM, _ROUGH)
    )
    noise = np.zeros(len(residual), dtype=bool)
    if crosstalk is not None:
        firm[[i for group in crosstalk.groups() for i in group]] = False
        noise = ~crosstalk.structured & ~firm
    sentences = [
        (firm, "holds", "hold", " up: every half of the data gives the same.", False),
        (
            rough & ~firm & ~noise,
            "holds",
            "hold",
            " up roughly: trust only the large loadings.",
            True,
        ),
        (
            ~rough & ~noise,
            "does",
            "do",
            " not hold up: read no meaning into the loadings.",
            True,
        ),
        (noise, "shows", "show", " too little structure to be told from noise.", False),
    ]
    return [
        (these(np.flatnonzero(chosen).tolist(), one, many) + rest, caution)
        for chosen, one, many, rest, caution in sentences
        if chosen.any()
    ]


def _rows(result: FitResult, checks: Checks) -> dict[str, list[str]]:
    """Return the components' worst agreement, crosstalk and worst residual, as text."""
    rows = {}
    if checks.axes:
        rows["agreement"] = [f"{x:.2f}" for x in _worst_agreement(checks)]
    if result.crosstalk is not None:
        rows["crosstalk"] = list(map(percent, result.crosstalk.totals))
    rows["residual"] = [f"{x:.2f}" for x in _worst_residual(checks)]
    return rows


def _tests(result: FitResult, checks: Checks) -> dict[str, str]:
    """Describe the outcome of each of the two tests, keyed by the test's name."""
    same, uncorrelated = "too few blocks to tell", "nothing is left to test"
    if np.isfinite(checks.pvalue_same_mixture):
        same = f"p = {checks.pvalue_same_mixture:.2g}"
    if checks.pvalue_same_mixture < _LEVEL:
        axis = checks.axes[int(np.nanargmin(checks.same_mixture))]
        same += f"; it changes most clearly along {axis}"
    if np.isfinite(checks.uncorrelated):
        uncorrelated = f"p = {checks.uncorrelated:.2g}"
    elif len(result.settings.kernels) == 1:
        uncorrelated += " with one kernel"
    if checks.uncorrelated < _LEVEL:
        k, i, j = np.unravel_index(
            np.abs(checks.residual).argmax(), checks.residual.shape
        )
        uncorrelated += (
            f"; the most is {checks.residual[k, i, j]:+.2g}, between components "
            f"{min(i, j) + 1} and {max(i, j) + 1} under {result.settings.matrices[k]}"
        )
    return {"same mixture": same, "uncorrelated": uncorrelated}


def _notes(checks: Checks) -> list[str]:
    """Return the caveats that follow the tests."""
    notes = [
        f"Nearly all the samples lie in one half of {axis}, so its halves were not compared."
        for axis in checks.lopsided
    ]
    failed = np.isnan(checks.agreement).any(axis=1)
    notes += [
        f"This half could not be separated, which counts as no agreement: {half}."
        for half in np.array(halves(checks))[failed]
    ]
    if checks.correlated is not None:
        notes.append(
            f"The fields are correlated over much of {checks.correlated}, so the p-values "
            "may be too small."
        )
    if checks.pvalue_same_mixture < _LEVEL or checks.uncorrelated < _LEVEL:
        notes.append(
            "A small p-value shows that the model is not exact, as few are on real data. "
            "The agreement and the residuals say how much that matters."
        )
    return notes


def _headline(checks: Checks) -> str:
    return f"{checks.n_blocks:.0f} blocks of {text.sizes(checks.block)}"


def as_text(result: FitResult, checks: Checks) -> str:
    """Return the ``repr`` of a diagnosis."""
    lines = [f"<xsbss diagnosis: {_headline(checks)}>"]
    for verdict, _ in _verdicts(result, checks):
        lines += text.wrapped("  - ", verdict)
    columns = _rows(result, checks)
    if checks.axes:
        worst = np.nan_to_num(checks.agreement).argmin(axis=0)
        columns["agrees least with"] = [halves(checks)[i] for i in worst]
    lines += ["", *text.by_component(columns, last_is_text=bool(checks.axes)), ""]
    for name, found in _tests(result, checks).items():
        lines += text.wrapped(f"  {name}: ", found)
    for note in _notes(checks):
        lines += ["", *text.wrapped("  Note: ", note)]
    return "\n".join(lines)


def as_html(result: FitResult, checks: Checks) -> str:
    """Return the HTML summary of a diagnosis, which adds the agreement with each half."""
    rows = [(x, list(map(html.cell, y))) for x, y in _rows(result, checks).items()]
    rows += [
        (half, [html.cell(f"{r:.2f}", min(3 * (1 - np.nan_to_num(r)), 1)) for r in row])
        for half, row in zip(halves(checks), checks.agreement, strict=True)
    ]
    count = len(result.components)
    more = f" For all {count} components, see .agreement and .residual."
    return html.box(
        "xsbss diagnosis",
        _headline(checks),
        *(html.note(x, stressed=caution) for x, caution in _verdicts(result, checks)),
        html.by_component(rows, count),
        html.note(
            "The agreement is a component's least correlation with its match in a fit of "
            "one half, and the residual its largest with another under any kernel."
            + more
            * (count > html.MOST_COMPONENTS)
        ),
        html.facts(_tests(result, checks)),
        *map(html.note, _notes(checks)),
    )
