"""What inference starts from: the fit's results and, only on demand, its data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._engine.sums import BlockSums, Sums
from xsbss._kernels.base import Kernel, Timing
from xsbss._methods.problem import Problem
from xsbss._methods.solution import Solution
from xsbss._typing import Floats, Seed

#: The fit's own data give latent means of 0. This allows for a trip through float32.
_MEAN_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class NullModel:
    """What the tests must know about white noise, had it been sampled as the data were."""

    #: ``(kernel,)``: n times the variance of an off-diagonal entry of the kernel's matrix.
    variances: Floats
    #: ``(number of signals, kernel)``: how much noise whose variance differs between samples
    #: inflates those variances. None if a stored model lacks them.
    factors: Floats | None
    #: False if the user has certainly not subtracted each site's mean beforehand.
    maybe_centred: bool


@dataclass(frozen=True, eq=False)
class InferenceInput:
    """A solution, what the fit learnt on the way, and a way to its data."""

    solution: Solution
    n_samples: int
    kernels: tuple[Kernel, ...]
    timing: Timing | None
    null_model: NullModel
    has_data: bool
    #: Whether the fit subtracted a baseline; None if the data may have come without one.
    has_baseline: bool | None
    #: Gives the problem, and any baselines that the data might already lack.
    attach: Callable[[], tuple[Problem, list[DesignMatrix]]]

    @cached_property
    def data(self) -> tuple[Problem, list[DesignMatrix]]:
        """What ``attach`` gives. It raises for a model without data."""
        return self.attach()

    @property
    def problem(self) -> Problem:
        """The problem that was solved."""
        return self.data[0]

    def check_data(self, count: float, latent_mean: Floats) -> None:
        """Refuse data that a pass has shown to differ from the fit's."""
        largest = np.abs(latent_mean).max()
        if round(count) != self.n_samples or not largest < _MEAN_TOLERANCE:
            raise ValueError(
                f"These are not the data that the model was fitted to: they have "
                f"{count:.0f} complete samples against {self.n_samples}, and the latent "
                f"fields' means reach {largest:.2g}. Pass the original data to "
                "with_data, or fit again."
            )

    def checked_total(self, found: BlockSums | None) -> Sums:
        """Return the sums of a pass over the variables, if they are the fit's."""
        if found is None:
            self.check_data(0, np.zeros(1))
        assert found is not None
        total, fit = found.total(), self.solution
        self.check_data(float(total.count), fit.unmixing @ (total.mean - fit.center))
        return total


def entropy(rng: Seed) -> int:
    """Draw one number from which every resample's own generator is derived."""
    return int(np.random.default_rng(rng).integers(2**63))
