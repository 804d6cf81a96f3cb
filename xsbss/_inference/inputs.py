"""What inference starts from: the fit's results and, only on demand, its data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._caching import cached_property
from xsbss._engine.sums import BlockSums, Sums
from xsbss._kernels.base import Kernel, Timing
from xsbss._methods.problem import Problem
from xsbss._methods.solution import Solution
from xsbss._typing import Floats, Seed

#: The largest mean of a latent field that still counts as 0. The fit's own data give
#: exactly 0, and this allows for their having been stored as float32.
_MEAN_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class NullModel:
    """How white noise would behave at the data's samples, as the tests need to know."""

    #: ``(kernel,)``: n times the variance of an off-diagonal entry of the kernel's matrix.
    variances: Floats
    #: ``(q, kernel)``: the factor by which uneven white noise inflates ``variances``,
    #: if the first q components are signals. None if a stored model lacks the factors.
    factors: Floats | None
    #: False if the user has certainly not subtracted each site's mean beforehand.
    maybe_centred: bool


@dataclass(frozen=True, eq=False)
class InferenceInput:
    """A fit's solution, what the fit learnt about the data, and lazy access to them."""

    solution: Solution
    n_samples: int
    kernels: tuple[Kernel, ...]
    #: The length of a step and of the record; None if a stored model lacks them.
    timing: Timing | None
    null_model: NullModel
    #: Whether data are attached to the model.
    has_data: bool
    #: True if the fit subtracted a baseline, and False if certainly nobody did. None if
    #: the user may have subtracted one beforehand.
    has_baseline: bool | None
    #: Reads the data's layout, and returns what :attr:`data` holds.
    attach: Callable[[], tuple[Problem, list[DesignMatrix]]]

    @cached_property
    def data(self) -> tuple[Problem, list[DesignMatrix]]:
        """The problem, and the design matrices of baselines that the user may have removed.

        Reading this raises an error for a model without data.
        """
        return self.attach()

    @property
    def problem(self) -> Problem:
        """The problem that was solved."""
        return self.data[0]

    def check_data(self, count: float, latent_mean: Floats) -> None:
        """Raise if a pass shows that the attached data are not the ones that were fitted.

        ``count`` is the number of complete samples that the pass found, and
        ``latent_mean``, ``(component,)``, holds the means of its latent fields.
        """
        largest = np.abs(latent_mean).max()
        if round(count) != self.n_samples or not largest < _MEAN_TOLERANCE:
            raise ValueError(
                f"These are not the data that the model was fitted to: they have "
                f"{count:.0f} complete samples against {self.n_samples}, and the latent "
                f"fields' means reach {largest:.2g}. Pass the original data to "
                "with_data, or fit again."
            )

    def checked_total(self, found: BlockSums | None) -> Sums:
        """Add up a pass's block sums, and check that they come from the fitted data.

        ``found`` holds sums of the variables, or is None if no sample was complete.
        """
        if found is None:
            self.check_data(0, np.zeros(1))
        assert found is not None
        total, fit = found.total(), self.solution
        self.check_data(float(total.count), fit.unmixing @ (total.mean - fit.center))
        return total


def entropy(rng: Seed) -> int:
    """Draw one number from which every resample's own generator is derived."""
    return int(np.random.default_rng(rng).integers(2**63))
