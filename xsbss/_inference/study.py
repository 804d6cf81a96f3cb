"""A solved problem, ready for inference."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xsbss._moments.rulers import Ruler
from xsbss._typing import Floats, Ints, Seed
from xsbss._unmixing.problem import Problem
from xsbss._unmixing.solution import Solution


@dataclass(frozen=True, eq=False)
class Study:
    """A problem, its solution, and what the fit learnt on the way."""

    problem: Problem
    solution: Solution
    n_samples: int
    #: For each kernel, n times the variance of its matrix off the diagonal, on noise.
    null_variances: Floats
    rulers: list[Ruler]
    #: Groups of times over which each site's means may have been removed.
    groupings: list[Ints]
    #: Whether we removed them ourselves, over the only grouping listed.
    surely_centred: bool

    def check_data(self, count: float, latent_mean: Floats) -> None:
        """Refuse data that a pass has shown to differ from the fit's."""
        if round(count) != self.n_samples or not np.abs(latent_mean).max() < 1e-4:
            raise self.other_data(count, latent_mean)

    def other_data(self, count: float, latent_mean: Floats) -> ValueError:
        """Return the error for data that differ from the fit's."""
        return ValueError(
            f"These are not the data that the model was fitted to: they have "
            f"{count:.0f} complete samples against {self.n_samples}, and the latent "
            f"fields' means reach {np.abs(latent_mean).max():.2g}. Pass the original "
            "data to with_data, or fit again."
        )


def entropy(rng: Seed) -> int:
    """Draw one number from which every resample's own generator is derived."""
    return int(np.random.default_rng(rng).integers(2**63))
