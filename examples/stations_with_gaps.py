"""Weather stations with outages, late starts and a month that nobody recorded.

Nothing needs filling in. A sample counts when all its variables are there, a pair
counts when both its samples do, and no lag is taken across the missing month.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xsbss
from xsbss import Lag, Ring
from xsbss.simulate import Matern

rng = np.random.default_rng(0)
complete = xsbss.simulate.fields(
    [Matern(1, 40), Matern(1, 15), Matern(0.5, 5)],
    autocorrelation=[0.8, 0.5, 0.2],
    sites=rng.uniform(0, 200, (60, 2)),
    n_times=730,
    rng=rng,
).rename(site="station", v1="ozone", v2="dust", v3="nitrate")
complete["time"] = xr.date_range("2020-01-01", periods=730, freq="D")
complete["x"].attrs["units"] = complete["y"].attrs["units"] = "km"

# Each instrument fails on a tenth of the days, stations open late, and April is lost.
ds = complete.map(lambda values: values.where(rng.random(values.shape) > 0.1))
day = xr.DataArray(np.arange(730), dims="time")
ds = ds.where(day >= xr.DataArray(rng.integers(-300, 300, 60), dims="station"))
ds = ds.drop_sel(time=ds["time"].sel(time="2021-04"))

# Rings are in the coordinates' units, and lags in days. Left out, they are chosen.
model = ds.sbss.fit(kernels=[Ring(0, 20), Ring(20, 50), Lag(1), Lag(2)])
print(model, end="\n\n")

# The minimum distance index is 0 for a perfect separation, and at most 1.
share = model.n_samples / complete["ozone"].size
error = xsbss.mdi(model.unmixing, xsbss.simulate.true_mixing(complete))
print(f"With {share:.0%} of the samples complete, the MDI is {error:.3f}.")

model.plot.maps(at={"time": "2021-07-01"})
model.plot.hovmoller(1)
model.plot.series(at={"x": 100, "y": 100, "time": slice("2021-02", "2021-06")})
model.plot.variogram()
plt.show()
