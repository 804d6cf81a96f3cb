"""
Can El Niño be told from the seasons in a short record?
=======================================================

Four and a half years of monthly sea temperature along the equator hold both the seasons
and El Niño. The usual way to separate them is to subtract each calendar month's mean. But a
mean of only four or five values would take some of El Niño with it. This example separates
them by their time scales instead, and compares the result with empirical orthogonal
functions (EOFs).

The data are the Met Office's OSTIA analysis, from the package iris-sample-data. They are
British Crown copyright, under the Open Government Licence.
"""

# sphinx_gallery_thumbnail_number = 2
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.dates import YearLocator
from sklearn.decomposition import PCA

import xsbss  # noqa: F401  (It adds the accessor `sbss`.)

ds = xr.load_dataset(Path(iris_sample_data.path, "ostia_monthly.nc"))
sst = ds["surface_temperature"].reset_coords(drop=True).rename("SST")

# %%
# Find the modes
# --------------
# A mode is a fixed map times a time series. ``modes(4)`` takes the four leading EOFs, and
# recombines them so that their series are uncorrelated at lags of up to a year. So short a
# record allows only a few modes.
#
# The call warns that it cannot tell apart some modes, above all 1 and 2. That is to be
# expected: both are the annual cycle, which needs a sine and a cosine of the same period.

modes = sst.sbss.modes(4)
print(modes)
modes.plot.summary()
plt.show()

# %%
# Compare with EOFs
# -----------------
# Mode 3 has El Niño's pattern, a warm central Pacific. Its counterpart is the EOF that
# correlates with it best. For each of the two series, we measure the share of the variance
# that repeats every year, by fitting cycles of 12 and 6 months.

cells = sst.stack(cell=["latitude", "longitude"]).dropna("cell")
eofs = PCA(4, svd_solver="full", whiten=True).fit_transform(cells.values)
eofs = xr.DataArray(eofs, {"time": sst["time"], "eof": [1, 2, 3, 4]})

mode = modes.latent.sel(component=3)
likeness = xr.corr(eofs, mode, "time")
best = int(abs(likeness).idxmax())
eof = (eofs * np.sign(likeness)).sel(eof=best)

angles = np.outer(sst["time"].dt.month, [1, 2]) * 2 * np.pi / 12
cycles = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
seasonal_share = {}

_, axes = plt.subplots(
    2, figsize=(7, 4), sharex=True, sharey=True, layout="constrained"
)
for ax, name, series in zip(axes, [f"EOF {best}", "Mode 3"], [eof, mode], strict=True):
    seasons = cycles @ np.linalg.lstsq(cycles, series.values)[0]
    seasonal_share[name] = seasons.var() / series.values.var()
    ax.plot(series["time"], series, label="the series")
    ax.plot(series["time"], seasons, "--", label="the part that repeats every year")
    ax.set_title(f"{name}: the seasons hold {seasonal_share[name]:.0%} of the variance")
    ax.set_ylabel("standard deviations")
axes[1].xaxis.set_major_locator(YearLocator())
axes[1].legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)
plt.show()

# %%
# What the figure shows
# ---------------------
# The EOF mixes El Niño with the seasons: both warm the eastern Pacific, and EOFs must be
# orthogonal. The mode is nearly free of the seasons. It peaks in the El Niño winters of
# 2006/07 and 2009/10, and dips in the La Niña of 2007/08.
#
# The record holds only two El Niños. So the mode holds up only roughly, half of the record
# would not give it again, and another ``n`` changes it. With several decades, pass
# ``anomalies="month"`` and start with ten modes.
