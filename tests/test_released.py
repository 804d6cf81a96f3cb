"""Right results stay as they were released."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.reference import assert_close
from tests.released import CASES, results
from xsbss import Model


def undiscounted(model):
    """That release took the bias of white noise for strength, which was wrong."""
    solution = replace(model._result.solution, noise=0.0).canonical()
    return Model(replace(model._result, solution=solution), model._attached)


@pytest.mark.parametrize("case", CASES)
def test_results_are_those_of_release_0_1_0(case):
    with np.load(Path(__file__).parent / "data" / "results_0.1.0.npz") as file:
        keys = [key for key in file if key.startswith(f"{case}: ")]
        expected = {key.removeprefix(f"{case}: "): file[key] for key in keys}
    assert "unmixing" in expected
    found = results(
        case, undiscounted if "anomalies" in CASES[case][1] else lambda x: x
    )
    for name, values in expected.items():
        # Resamples are solved only to 1e-7, and the robust shape to 1e-9.
        assert_close(found[name], values, 1e-6 if "bootstrap" in name else 1e-8)
