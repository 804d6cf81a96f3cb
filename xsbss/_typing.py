"""Array aliases used throughout the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]

#: What ``numpy.random.default_rng`` accepts.
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
