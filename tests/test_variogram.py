"""``model.variogram``, against all pairs."""

import numpy as np
import pytest
import xarray as xr

from tests.geometries import mixed, stations, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore:The kernels cannot tell")


@pytest.mark.parametrize("weighted", ["no", "by site", "by sample"])
def test_the_variogram_equals_that_of_all_pairs(weighted):
    ds = with_gaps(mixed((5, 6), 12).drop_sel(time=4))
    weights = {"no": None, "by site": ds.x * (1 + ds.y), "by sample": ds.time + ds.x}[
        weighted
    ]
    model = ds.sbss.fit(weights=weights)
    found = model.variogram(max_distance=2, max_lag=2)
    assert found["semivariance"].dims == ("component", "lag", "distance")
    np.testing.assert_allclose(found["distance"], [0, 1, 2**0.5, 2])
    everything = (
        model.latent[1],
        ds.time,
        ds.x,
        ds.y,
        1 + 0 * ds.x if weights is None else weights,
    )
    z, t, x, y, w = (a.values.ravel() for a in xr.broadcast(*everything))
    i, j = np.triu_indices(len(z))
    usable = np.isfinite(z[i] + z[j]) & (w[i] * w[j] > 0)
    for lag in range(3):
        for distance in found["distance"].values:
            at = np.isclose(np.hypot(x[i] - x[j], y[i] - y[j]), distance)
            at &= usable & (abs(t[i] - t[j]) == lag)
            own = found.sel(component=2, lag=lag, distance=distance)
            assert own["n_pairs"] == at.sum()
            expected = np.average(
                (z[i] - z[j])[at] ** 2 / 2, weights=np.sqrt(w[i] * w[j])[at]
            )
            np.testing.assert_allclose(own["semivariance"], expected, atol=1e-12)


@pytest.mark.parametrize(("n_times", "last"), [(2, 1), (9, 4), (10, 5), (30, 12)])
def test_the_lags_reach_half_the_record_and_at_most_twelve(n_times, last):
    found = mixed((8, 8), n_times).sbss.fit().variogram()
    assert found["lag"].values.tolist() == list(range(last + 1))


def test_the_variogram_has_the_axes_of_the_data(tmp_path):
    spatial = stations(200, None).sbss.fit()
    assert spatial.variogram([3, 1])["semivariance"].sizes == {
        "component": 2,
        "distance": 15,
    }
    series = mixed(1, 200).isel(x=0, drop=True).sbss.fit().variogram(max_lag=3)
    assert series["n_pairs"].values.tolist() == [199, 198, 197]
    series.to_netcdf(tmp_path / "variogram.nc")
    with pytest.raises(ValueError, match="only one time"):
        spatial.variogram(max_lag=2)
