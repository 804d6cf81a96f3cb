"""Estimating the number of signals by a series of tests.

Each search takes a test and the number of components p, and returns a count from 0 to p.
"""

import math
from collections.abc import Callable

from xsbss._checks import real_number
from xsbss._inference.signals import Outcome, SignalTests

#: A test, which takes q and says whether there are more than q signals.
_Exceeds = Callable[[int], bool]


def _bisect(exceeds: _Exceeds, p: int) -> int:
    # Algorithm 2 of Muehlmann and others (2024); docs/methods.md says how it differs.
    low, high = 0, p
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if exceeds(middle) else (low, middle)
    return low


def _forward(exceeds: _Exceeds, p: int) -> int:
    """Test upwards from q = 0, and stop at the first q that is not rejected."""
    return next((q for q in range(p) if not exceeds(q)), p)


def _backward(exceeds: _Exceeds, p: int) -> int:
    """Test downwards from q = p - 1, and return one more than the first q rejected."""
    return next((q + 1 for q in reversed(range(p)) if exceeds(q)), 0)


#: The choices of ``search=``. "threshold" judges a test by its statistic, not its
#: p-value.
SEARCHES = {
    "bisect": _bisect,
    "forward": _forward,
    "backward": _backward,
    "threshold": _forward,
}


def estimate(
    tests: SignalTests,
    run: Callable[[int], Outcome],
    search: str,
    alpha: float,
    threshold: float | None,
) -> tuple[int, list[Outcome]]:
    """Return the estimated number of signals, and the tests made on the way.

    ``run`` makes the test for one q. That q is rejected if the p-value is below
    ``alpha`` or, with ``search="threshold"``, if the statistic is above ``threshold``.
    """
    if threshold is not None:
        threshold = real_number("threshold", threshold, least=0)
        if search != "threshold":
            raise ValueError(
                "threshold= serves only search='threshold'. Add that, or drop it."
            )
    elif search == "threshold":
        # Proposition 4 of Muehlmann and others (2024) asks for a threshold that grows
        # with n, but more slowly. Scaling by the statistic's mean on white noise suits
        # it to any kernels and any number of components.
        threshold = math.log(tests.inputs.n_samples) * tests.null_mean(0)
    made: list[Outcome] = []

    def exceeds(q: int) -> bool:
        made.append(test := run(q))
        return test.pvalue < alpha if threshold is None else test.statistic > threshold

    return SEARCHES[search](exceeds, tests.rank), made
