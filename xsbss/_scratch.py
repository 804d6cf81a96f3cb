"""A reusable buffer, which spares inner loops from allocating."""

import math

import numpy as np

from xsbss._typing import Floats


class Scratch:
    """Hands out uninitialised arrays, each of which overwrites the one before."""

    def __init__(self) -> None:
        """Start with no memory."""
        self._memory = np.empty(0)

    def __call__(self, shape: tuple[int, ...]) -> Floats:
        """Return a contiguous float64 array."""
        size = math.prod(shape)
        if len(self._memory) < size:
            self._memory = np.empty(size)
        return self._memory[:size].reshape(shape)
