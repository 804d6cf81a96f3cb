"""Sentences on how far the components can be trusted, judged by their crosstalk.

A component's *place* is its index from 0. The sentences number components from 1.
"""

from collections.abc import Sequence

import numpy as np

from xsbss._fit.result import FitResult
from xsbss._inference.crosstalk import MIXED, Crosstalk
from xsbss._messages import Message
from xsbss._methods.method import CROSSTALK

#: The most groups, or single mixed components, that are described one by one. More
#: would bury the summary.
_MOST_NAMED = 4


def components(places: Sequence[int]) -> str:
    """Name the components at some sorted places, as in "components 1, 3 and 5 to 9"."""
    runs = np.split(np.add(places, 1), np.flatnonzero(np.diff(places) != 1) + 1)
    *others, last = (
        name
        for run in runs
        for name in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else map(str, run))
    )
    listed = f"{', '.join(others)} and {last}" if others else last
    return f"component{'s' * (len(places) > 1)} {listed}"


def these(places: Sequence[int], one: str, many: str) -> str:
    """Start a sentence with some components and a verb, as in "Components 1 and 2 are".

    ``one`` is the verb's singular form, and ``many`` is its plural.
    """
    return f"{components(places).capitalize()} {one if len(places) == 1 else many}"


def percent(share: float) -> str:
    """Write a share as a percentage, with one decimal place if it is small."""
    return "<0.1%" if share < 0.001 else f"{share:.{int(share < 0.095)}%}"


def why_unknown(result: FitResult) -> str:
    """Say why a model has no crosstalk, and what to do."""
    if obstacle := result.settings.method.obstacle_to(CROSSTALK):
        return Message(
            "The crosstalk is not known for a model fitted with {obstacle}. Fit two "
            "halves of the data, and see how well first.compare(second) matches them.",
            obstacle=obstacle,
        )
    if result.null_model.factors is None:
        return (
            "This model was stored without its crosstalk. Fit it again, or attach its "
            "data and see model.with_data(ds).diagnose()."
        )
    return (
        "There are too few blocks of data to tell the crosstalk, so any of the "
        "components may be mixed. Use more data, crop any empty margins, or take fewer "
        "variables and kernels if they are hundreds."
    )


def warning(crosstalk: Crosstalk, remedy: str) -> str | None:
    """Return a fit's warning that structured components are mixed together, or None."""
    pairs = [
        sorted(x) for x in crosstalk.others().items() if crosstalk.structured[x[1]]
    ]
    groups = crosstalk.groups()
    if not (alike := groups + [x for i, x in enumerate(pairs) if x not in pairs[:i]]):
        return None
    named = ", or ".join(map(components, alike[:_MOST_NAMED]))
    return (
        f"The kernels cannot tell apart {named}{' (and more)' * (len(alike) > _MOST_NAMED)}"
        f" on these data: the model's crosstalk says how far they may be mixed. {remedy}"
    )


def findings(result: FitResult, read: str = "loadings") -> list[tuple[str, bool]]:
    """Return the summary's sentences on the crosstalk, each with whether it is a caution.

    ``read`` names what users interpret a component by.
    """
    if (crosstalk := result.crosstalk) is None:
        return [
            (why_unknown(result), result.settings.method.obstacle_to(CROSSTALK) is None)
        ]
    found, groups, others = [], crosstalk.groups(), crosstalk.others()
    grouped = [i for group in groups for i in group]
    if clear := np.setdiff1d(np.flatnonzero(~crosstalk.mixed), grouped).tolist():
        start = these(clear, "is", "are")
        found.append((f"{start} well separated: crosstalk under {MIXED:.0%}.", False))
    for group in groups[:_MOST_NAMED]:
        start, most = these(group, "", "are"), percent(crosstalk.totals[group].max())
        told = (
            f"{start} mixed, mostly with each other, by up to {most} of their variance"
        )
        found.append((f"{told}. Read them as a group, not one by one.", True))
    if rest := sorted([*others, *(i for x in groups[_MOST_NAMED:] for i in x)]):
        found.append((_of_others(crosstalk, rest, read), True))
    if noise := np.flatnonzero(crosstalk.mixed & ~crosstalk.structured).tolist():
        start = these(noise, "shows", "show")
        found.append((f"{start} too little structure to be told from noise.", False))
    return found + [(result.settings.method.if_mixed, False)] * bool(groups or others)


def _of_others(crosstalk: Crosstalk, places: list[int], read: str) -> str:
    """Describe mixed components that no sentence on a group has covered.

    If they are few, each one's largest source is named.
    """
    mains = crosstalk.shares[places].argmax(axis=1)
    first, *later = (
        f"component {j + 1}" if crosstalk.structured[j] else "the noise" for j in mains
    )
    told = f"{these(places, 'holds', 'hold')} some of the others"
    if len(places) <= _MOST_NAMED:
        told = f"Component {places[0] + 1} holds some of {first}"
        pairs = zip(places[1:], later, strict=True)
        told += "".join(f"; {i + 1}, some of {source}" for i, source in pairs)
    own = f"their {read.removesuffix('s')}s" if later else f"its {read}"
    return f"{told}. Read {own} as rough."
