"""The summary of a diagnosis, as text and as HTML.

It gives a verdict on each component, then the agreements and residuals behind the
verdicts, and last the p-values. ``_inference/diagnosis.py`` defines these terms.
"""

import numpy as np

from xsbss._fit import grades, trust
from xsbss._fit.result import FitResult
from xsbss._inference.diagnosis import MIDDLE, QUADRANTS, Checks
from xsbss._methods.method import LOCAL
from xsbss._results import html, text
from xsbss._typing import Floats

#: The significance level of the diagnosis's two tests.
_LEVEL = 0.05
#: A change that moves less than this share of a component's variance is no reason to refit.
_WORTH_TELLING = 0.01

_ENDINGS = {
    grades.HOLDS: ": every part of the data gives much the same.",
    grades.ROUGHLY: ": trust only the large loadings.",
    grades.FAILS: ": read no meaning into the loadings.",
}


def splits(checks: Checks) -> list[str]:
    """Return a label for each split that was compared, such as "time, first half"."""
    return [f"{cut.axis}, {name}" for cut in checks.cuts for name in cut.names]


def _worst_agreement(checks: Checks) -> Floats:
    """Return each component's least agreement; a split that failed to separate gives 0."""
    return np.asarray(np.nan_to_num(checks.agreement).min(axis=0, initial=np.inf))


def _worst_residual(checks: Checks) -> Floats:
    """Return each component's largest absolute residual, over kernels and components."""
    return np.asarray(np.abs(checks.residual).max(axis=(0, 2)))


def _in_regions(result: FitResult, checks: Checks) -> Floats:
    """Return each component's typical correlation within regions, with its worst partner.

    It is 0 if chance explains those correlations, or the method allows them.
    """
    found = checks.regional
    if found and found.beyond_chance and result.settings.method.uncorrelated:
        return np.asarray(found.typical.max(axis=1))
    return np.zeros(len(result.components))


def _verdicts(result: FitResult, checks: Checks) -> list[tuple[str, bool]]:
    """Return sentences on which components hold up, each with whether it is a caution."""
    if not checks.cuts:
        return [("No axis has data in both halves, so no halves were compared.", True)]
    # Residuals count only if they are significant. Large patterns correlate by chance,
    # and the crosstalk already allows for that.
    counted = checks.uncorrelated < _LEVEL and result.settings.method.uncorrelated
    figures = _worst_residual(checks) * counted, _in_regions(result, checks)
    count, agreement = len(result.components), _worst_agreement(checks)
    found = grades.graded(count, result.crosstalk, agreement, *figures)
    return trust.verdicts(found, _ENDINGS)


def _splits_differ(result: FitResult, checks: Checks) -> bool:
    """Whether the two sides of some cut have mixtures that differ by more than a trifle."""
    count = len(result.components)
    moved = 1 - np.nan_to_num(checks.agreement).reshape(-1, 2, count).min(axis=1) ** 2
    if checks.pvalue_same_mixture < _LEVEL and moved.max() > _WORTH_TELLING:
        return True
    # Bonferroni's bound over the cuts costs power. One cut's own test is enough if it moves
    # a component further than that component's crosstalk could.
    totals = np.ones(count) if result.crosstalk is None else result.crosstalk.totals
    beyond = (moved > grades.FIRM.crosstalk) & (totals <= grades.FIRM.crosstalk)
    return bool(beyond[checks.same_mixture < _LEVEL].any())


def _change(result: FitResult, checks: Checks) -> list[tuple[str, bool]]:
    """Return a sentence that points to ``by`` and ``local``, if the mixture changes."""
    regional = _in_regions(result, checks).max() ** 2 > _WORTH_TELLING
    if not (regional or _splits_differ(result, checks)):
        return []
    told = "The mixture is not the same throughout the data"
    told += ", as this diagnosis's plot() shows." if regional else "."
    told += " model.by(groups) fits it by season or zone, and model.local() by place"
    if result.settings.method.obstacle_to(LOCAL):
        told += ", after a fit with the default method"
    return [(f"{told}.", True)]


def _findings(
    result: FitResult, checks: Checks, of_modes: bool
) -> list[tuple[str, bool]]:
    """Return the sentences above the table. The series of modes have no variables to name."""
    more = [] if of_modes else trust.plain_variables(result) + _change(result, checks)
    return _verdicts(result, checks) + more


def _rows(result: FitResult, checks: Checks) -> dict[str, list[str]]:
    """Return the components' worst agreement, crosstalk and worst residuals, as text."""
    rows = {}
    if checks.cuts:
        rows["agreement"] = [f"{x:.2f}" for x in _worst_agreement(checks)]
    if result.crosstalk is not None:
        rows["crosstalk"] = list(map(trust.percent, result.crosstalk.totals))
    rows["residual"] = [f"{x:.2f}" for x in _worst_residual(checks)]
    if checks.regional is not None:
        rows["in regions"] = [f"{x:.2f}" for x in checks.regional.typical.max(axis=1)]
    return rows


def _pvalue(p: float) -> str:
    """Write a p-value. The approximations behind it say nothing of the far tail."""
    return f"p = {p:.2g}" if p >= 1e-12 else "p < 1e-12"


def _tests(result: FitResult, checks: Checks) -> dict[str, str]:
    """Describe the outcome of each test, keyed by the test's name."""
    same, uncorrelated = "too few blocks to tell", "nothing is left to test"
    if np.isfinite(checks.pvalue_same_mixture):
        same = _pvalue(checks.pvalue_same_mixture)
    if checks.pvalue_same_mixture < _LEVEL:
        axis, names = checks.cuts[int(np.nanargmin(checks.same_mixture))]
        same += f"; it changes most clearly along {axis}"
        same += ", between the middle and the ends" * (names == MIDDLE)
        same += ", between quadrants" * (names == QUADRANTS)
    if np.isfinite(checks.uncorrelated):
        uncorrelated = _pvalue(checks.uncorrelated)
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
    tests = {"same mixture": same, "uncorrelated": uncorrelated}
    if checks.regional is not None:
        tests["in regions"] = {
            True: "beyond chance",
            False: "within what chance allows",
            None: "too few times to tell from chance",
        }[checks.regional.beyond_chance]
    return tests


def _notes(result: FitResult, checks: Checks) -> list[str]:
    """Return the caveats that follow the tests."""
    notes = [
        f"Nearly all the samples lie in one half of {axis}, so its halves were not compared."
        for axis in checks.lopsided
    ]
    failed = np.isnan(checks.agreement).any(axis=1)
    notes += [
        f"This part could not be separated, which counts as no agreement: {split}."
        for split in np.array(splits(checks))[failed]
    ]
    if checks.correlated is not None:
        notes.append(
            f"The fields are correlated over much of {checks.correlated}, so the p-values "
            "may be too small."
        )
    if not result.settings.method.uncorrelated:
        notes.append(
            "This method lets the components correlate at large scales, so the residuals and "
            "the correlations within regions do not count in the verdicts."
        )
    elif checks.pvalue_same_mixture < _LEVEL or checks.uncorrelated < _LEVEL:
        notes.append(
            "A small p-value shows that the model is not exact, as few are on real data. "
            "The agreement and the residuals say how much that matters."
        )
    return notes


def _headline(checks: Checks) -> str:
    return f"{checks.n_blocks:.0f} blocks of {text.sizes(checks.block)}"


def as_text(result: FitResult, checks: Checks, of_modes: bool = False) -> str:
    """Return the ``repr`` of a diagnosis."""
    lines = [f"<xsbss diagnosis: {_headline(checks)}>"]
    for verdict, _ in _findings(result, checks, of_modes):
        lines += text.wrapped("  - ", verdict)
    columns = _rows(result, checks)
    if checks.cuts:
        worst = np.nan_to_num(checks.agreement).argmin(axis=0)
        columns["agrees least with"] = [splits(checks)[i] for i in worst]
    lines += ["", *text.by_component(columns, last_is_text=bool(checks.cuts)), ""]
    for name, found in _tests(result, checks).items():
        lines += text.wrapped(f"  {name}: ", found)
    for note in _notes(result, checks):
        lines += ["", *text.wrapped("  Note: ", note)]
    return "\n".join(lines)


def as_html(result: FitResult, checks: Checks, of_modes: bool = False) -> str:
    """Return the HTML summary of a diagnosis, which adds the agreement with each split."""
    rows = [(x, list(map(html.cell, y))) for x, y in _rows(result, checks).items()]
    rows += [
        (
            split,
            [html.cell(f"{r:.2f}", min(3 * (1 - np.nan_to_num(r)), 1)) for r in row],
        )
        for split, row in zip(splits(checks), checks.agreement, strict=True)
    ]
    count = len(result.components)
    more = f" For all {count} components, see .agreement and .residual."
    return html.box(
        "xsbss diagnosis",
        _headline(checks),
        *(
            html.note(x, stressed=caution)
            for x, caution in _findings(result, checks, of_modes)
        ),
        html.by_component(rows, count),
        html.note(
            "The agreement is a component's least correlation with its match in a fit of "
            "one part of the data. The residual is its largest correlation with another "
            "under any kernel, and 'in regions' its typical one within a region."
            + more
            * (count > html.MOST_COMPONENTS)
        ),
        html.facts(_tests(result, checks)),
        *map(html.note, _notes(result, checks)),
    )
