"""Sentences on how far the components can be trusted, judged by their crosstalk.

A component's *place* is its index from 0. The sentences number components from 1.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from xsbss._fit import grades
from xsbss._fit.result import FitResult
from xsbss._inference.crosstalk import MIXED, Crosstalk
from xsbss._messages import Message
from xsbss._methods.method import CROSSTALK, DIAGNOSE
from xsbss._typing import Ints

#: The most groups, or single mixed components, that are described one by one. More
#: would bury the summary.
_MOST_NAMED = 4
#: The number of leading components, which are the ones that users interpret.
LEADING = 3
#: A component that correlates this well with a variable shares 96% of its variance with it.
_IS_VARIABLE = 0.98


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
    """Return a fit's warning that a leading component does not hold up, or None.

    It names the structured components with which that one is mixed.
    """
    failed = grades.graded(len(crosstalk.shares), crosstalk)[:LEADING] == grades.FAILS
    pairs = [
        sorted(x) for x in crosstalk.others().items() if crosstalk.structured[x[1]]
    ]
    alike = crosstalk.groups() + [x for i, x in enumerate(pairs) if x not in pairs[:i]]
    if not (alike := [x for x in alike if np.isin(np.flatnonzero(failed), x).any()]):
        return None
    return (
        f"The kernels cannot tell apart {', or '.join(map(components, alike))} on these "
        f"data: the model's crosstalk says how far they may be mixed. {remedy}"
    )


def hidden_by_gaps(places: Sequence[int], rank: int) -> str:
    """Return a fit's warning that incomplete samples do not determine some components."""
    return Message(
        "The gaps hide {components}, whose variables are too seldom observed all "
        "together. Do not interpret {them}; the others may be more mixed than their "
        "crosstalk says. Take fewer variables{or_rank}.",
        components=components(places),
        them="it" if len(places) == 1 else "them",
        or_rank=Message(", or pass {rank=rank}", rank=rank - len(places))
        * (rank > len(places)),
    )


def verdicts(found: Ints, endings: Mapping[int, str]) -> list[tuple[str, bool]]:
    """Return a sentence on the components of each grade, with whether it is a caution.

    ``found`` holds the components' grades, and ``endings`` what follows each grade's verb.
    """
    endings = {**endings, grades.NOISE: f" {grades.LIKE_NOISE}"}
    return [
        (
            these(places, *verbs) + endings[grade],
            grade in (grades.ROUGHLY, grades.FAILS),
        )
        for grade, verbs in grades.VERBS.items()
        if (places := np.flatnonzero(found == grade).tolist())
    ]


def findings(result: FitResult, read: str = "loadings") -> list[tuple[str, bool]]:
    """Return the summary's sentences on the crosstalk, each with whether it is a caution.

    ``read`` names what users interpret a component by.
    """
    if (crosstalk := result.crosstalk) is None:
        return [
            (why_unknown(result), result.settings.method.obstacle_to(CROSSTALK) is None)
        ]
    found = grades.graded(len(crosstalk.shares), crosstalk)
    endings = {
        grades.HOLDS: f": crosstalk under {MIXED:.0%}.",
        grades.ROUGHLY: f": trust only the main features of the {read}.",
        grades.FAILS: f": crosstalk over {grades.ROUGH.crosstalk:.0%}.",
    }
    sentences = verdicts(found, endings)
    for group in crosstalk.groups()[:_MOST_NAMED]:
        start, most = these(group, "", "are"), percent(crosstalk.totals[group].max())
        told = (
            f"{start} mixed, mostly with each other, by up to {most} of their variance"
        )
        if (found[group] == grades.FAILS).any():
            sentences.append((f"{told}. Read them as a group, not one by one.", True))
        else:
            sentences.append((f"{told}.", True))
    if others := crosstalk.others():
        sentences.append((_of_others(crosstalk, sorted(others)), True))
    if (found == grades.FAILS).any():
        sentences.append((result.settings.method.if_mixed, False))
    if (found <= grades.ROUGHLY).any():
        more = " diagnose() also checks the model."
        more *= result.settings.method.obstacle_to(DIAGNOSE) is None
        sentences.append((f"These verdicts allow only for chance.{more}", False))
    return sentences


def plain_variables(result: FitResult) -> list[tuple[str, bool]]:
    """Return a sentence on the components that are each just one variable, if any are."""
    correlation = np.abs(result.solution.correlation)
    if not (places := np.flatnonzero(correlation.max(axis=0) >= _IS_VARIABLE).tolist()):
        return []
    if len(places) > _MOST_NAMED:
        told = f"{these(places, '', 'are')} each simply one variable"
    else:
        first, *later = (
            result.features.labels[i] for i in correlation.argmax(0)[places]
        )
        told = f"Component {places[0] + 1} is simply the variable {first}"
        pairs = zip(places[1:], later, strict=True)
        told += "".join(f"; {i + 1} is {name}" for i, name in pairs)
    return [
        (
            f"{told}. At a correlation of {_IS_VARIABLE} or more, that is no finding.",
            False,
        )
    ]


def _of_others(crosstalk: Crosstalk, places: list[int]) -> str:
    """Describe mixed components that are in no group. If they are few, name their sources."""
    if len(places) > _MOST_NAMED:
        return f"{these(places, 'holds', 'hold')} some of the others."
    first, *later = (
        f"component {j + 1}" if crosstalk.structured[j] else "the noise"
        for j in crosstalk.shares[places].argmax(axis=1)
    )
    pairs = zip(places[1:], later, strict=True)
    told = "".join(f"; {i + 1}, some of {source}" for i, source in pairs)
    return f"Component {places[0] + 1} holds some of {first}{told}."
