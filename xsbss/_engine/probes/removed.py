"""Detect whether the user has already subtracted a climatology.

If so, the mean of each group of times is far closer to 0 than chance would leave it.
The climatology may have been each replicate's own, or the mean over all replicates.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._engine.graph import reduce
from xsbss._engine.probes.site_sums import SiteSums
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import Source
from xsbss._typing import Floats

#: A baseline counts as already subtracted if it explains at most this share of the
#: variance that it would explain in white noise. Chance almost never gives so little,
#: and the rounding that a subtraction leaves gives far less.
_REMOVED = 0.01


def is_removed(sums: SiteSums, variances: Floats, k: int = 0) -> bool | None:
    """Whether the baseline of the k-th design matrix has already been subtracted.

    ``variances``, ``(variable,)``, are the data's. Return None if the sampled sites
    hold too few values to tell.
    """
    removed, pooled = _explains_nothing(sums.moments[k], variances), sums.pooled
    # Subtracting the replicates' mean at each time also centres the pooled groups, but
    # biases no lag. The control groups tell that case apart.
    if removed or pooled is None or _explains_nothing(pooled[-1], variances):
        return removed
    return _explains_nothing(pooled[k], variances) or removed


def _explains_nothing(moments: Floats, variances: Floats) -> bool | None:
    """Whether the groups' means vary far less than they would in white noise.

    ``moments`` is ``(2, variable, group, site)``: sums, then counts. Return None if
    there is no degree of freedom.
    """
    sums, counts = moments
    count, total = counts.sum(axis=(1, 2)), sums.sum(axis=(1, 2))
    # Centre on the overall mean, since anomalies may have had a constant added back.
    sums = sums - counts * (total / np.maximum(count, 1))[:, None, None]
    explained = sums**2 / np.maximum(counts, 1)
    freedom = np.maximum((counts > 0).sum(axis=(1, 2)) - 1, 0).sum()
    score = (explained.sum(axis=(1, 2)) / variances).sum()
    return bool(score <= _REMOVED * freedom) if freedom else None


def find_removed(
    source: Source,
    designs: Sequence[DesignMatrix],
    variances: Floats,
    progress: Progress,
) -> DesignMatrix | None:
    """Find which of the candidate baselines has already been subtracted, in one pass.

    Return the design matrix with the most groups among those found, or None. The
    candidates need not say whether the replicates were pooled: fitting a baseline to
    each replicate also undoes the effect of subtracting one from all of them.
    """
    designs = [design for design in designs if not design.is_saturated]
    if not designs:
        return None
    sums = reduce(source, SiteSums.job(source, designs), progress)
    assert sums is not None  # A single time saturates every design.
    found = [b for k, b in enumerate(designs) if is_removed(sums, variances, k)]
    return max(found, key=lambda design: design.size, default=None)
