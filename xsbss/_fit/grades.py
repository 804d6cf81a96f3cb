"""The one scale of words on which the summary and the diagnosis grade a component."""

from typing import NamedTuple

import numpy as np

from xsbss._inference.crosstalk import MIXED, Crosstalk
from xsbss._typing import Bools, Floats, Ints


class GradeLimits(NamedTuple):
    """The least agreement, and the most of each other figure, that a grade allows."""

    agreement: float
    crosstalk: float
    residual: float
    #: The typical correlation with another component within a region.
    regional: float


#: The limits for holding up firmly and roughly. At these agreements and regional
#: correlations, 10% (firm) or 20% (rough) of a component's variance is not its own. The
#: crosstalk's limits are lower, since the stated crosstalk is often half the true share.
FIRM, ROUGH = GradeLimits(0.95, MIXED, 0.1, 0.3), GradeLimits(0.9, 0.1, 0.2, 0.45)

#: The grades, from best to worst. White noise has one of its own.
HOLDS, ROUGHLY, FAILS, NOISE = range(4)

#: Each grade's verb for one component and for several.
VERBS = {
    HOLDS: ("holds up", "hold up"),
    ROUGHLY: ("holds up roughly", "hold up roughly"),
    FAILS: ("does not hold up", "do not hold up"),
    NOISE: ("shows", "show"),
}
LIKE_NOISE = "too little structure to be told from noise."


def graded(
    count: int,
    crosstalk: Crosstalk | None,
    agreement: Floats | float = 1.0,
    residual: Floats | float = 0.0,
    regional: Floats | float = 0.0,
) -> Ints:
    """Return the grade of each of ``count`` components, from its worst figures.

    The summary knows only the crosstalk. The diagnosis adds the other figures, each
    ``(component,)``, so its grade is never the better one.
    """
    totals = np.zeros(count) if crosstalk is None else crosstalk.totals

    def within(limits: GradeLimits) -> Bools:
        close = (agreement >= limits.agreement) & (residual <= limits.residual)
        apart = (totals <= limits.crosstalk) & (regional <= limits.regional)
        return np.asarray(close & apart)

    grades = np.where(within(FIRM), HOLDS, np.where(within(ROUGH), ROUGHLY, FAILS))
    if crosstalk is not None:
        grouped = [i for group in crosstalk.groups() for i in group]
        grades[grouped] = np.maximum(grades[grouped], ROUGHLY)
        grades[~crosstalk.structured & (grades != HOLDS)] = NOISE
    return grades
