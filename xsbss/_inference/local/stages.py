"""The passes of ``by`` and ``local``: one for SOBI, and a second for the adaptive method.

The adaptive method weighs its operators for each component. Where the mixture changes, the
pooled components are mixed, and their weights cannot tell the fields apart. So the weights
come from each group's SOBI components, as a plain fit takes them from the pooled ones.
"""

from dataclasses import replace

import numpy as np

from xsbss._inference.inputs import InferenceInput
from xsbss._inference.local.bandwidth import best_bandwidth
from xsbss._inference.local.by_group import by_group
from xsbss._inference.local.by_place import by_place
from xsbss._inference.local.estimates import Estimates
from xsbss._inference.local.piecewise import Piecewise
from xsbss._inference.local.smoothing import RegionSums, regions_for
from xsbss._inference.refitting import RefitPass
from xsbss._methods.method import LOCAL, Method
from xsbss._methods.sobi import Sobi
from xsbss._typing import Bools, Ints


def fit_groups(
    inputs: InferenceInput, method: Method, labels: Ints, wanted: Bools
) -> Estimates:
    """Fit the ``wanted`` groups; the arguments are as for :func:`by_group`."""
    found = by_group(_sobi_pass(inputs, method), labels, wanted)
    if isinstance(method, Sobi):
        return found
    return by_group(
        _refining_pass(inputs, method, found, labels), labels, wanted, found.unmixing
    )


def fit_regions(
    inputs: InferenceInput, method: Method, bandwidth: float | None
) -> tuple[Estimates, RegionSums, float]:
    """Fit each region, and return the estimates, the regions' sums and the bandwidth."""
    regions = regions_for(RefitPass.of(inputs, method, LOCAL))
    sums = RegionSums.of(_sobi_pass(inputs, method), regions)
    width = best_bandwidth(sums) if bandwidth is None else float(bandwidth)
    found = by_place(sums, width)
    if isinstance(method, Sobi):
        return found, sums, width
    reader = _refining_pass(
        inputs, method, found, regions.labels[np.newaxis, np.newaxis]
    )
    return by_place(RegionSums.of(reader, regions), width, found.unmixing), sums, width


def _sobi_pass(inputs: InferenceInput, method: Method) -> RefitPass:
    return RefitPass.of(inputs, Sobi(replace(method.options, method="sobi")), LOCAL)


def _refining_pass(
    inputs: InferenceInput, method: Method, start: Estimates, labels: Ints
) -> RefitPass:
    """Prepare the method's own pass, in which the components are those of ``start``."""
    fit = inputs.solution
    pooled = fit.unmixing, fit.center, fit.covariance, fit.diagonalised
    local = Piecewise(
        *pooled, unmixings=start.unmixing, centers=start.center, labels=labels
    )
    needs = method.block_needs(LOCAL, inputs.problem, local, inputs.n_samples)
    return RefitPass(inputs, method, needs)
