"""Array aliases used throughout the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: Always float64; NumPy's own stubs seldom promise more than "floating".
Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]

#: An index into an array.
Key: TypeAlias = tuple[Any, ...]

#: What ``numpy.random.default_rng`` accepts.
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
