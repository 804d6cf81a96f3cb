"""
What drives the variability, and has it changed?
================================================

Forty years of monthly temperature, pressure and wind over the tropical Pacific. Which
processes lie behind their anomalies, and do those act in the last twenty years as they
did in the first?

**The variability is simulated.** It is added to the real seasonal cycle of COADS, with
a warming of 0.02 °C a year. Halfway through, the slowest process starts to move the
wind, which the analysis should find.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xsbss
from xsbss.simulate import Matern

names, time = ["SST", "SLP", "UWND"], xr.date_range("1981", periods=480, freq="MS")
seasons = xsbss.tutorial.coads()[names].rename(COADSX="lon", COADSY="lat")
seasons = seasons.sel(lon=slice(160, 260), lat=slice(-20, 20))
seasons = seasons.isel(TIME=time.month - 1).rename(TIME="time").assign_coords(time=time)

processes = xsbss.simulate.fields(
    [Matern(1.5, 2.5), Matern(1, 1.5), Matern(0.5, 0.7)],
    autocorrelation=[0.85, 0.5, 0.1],
    shape=(20, 50),
    n_times=480,
    mixing=np.eye(3),
    rng=0,
)
slow, middling, quick = (seasons["SST"].copy(data=x.values) for x in processes.values())
year = seasons["time"].dt.year
ds = seasons.assign(
    SST=seasons["SST"]
    + 0.8 * slow
    + 0.3 * middling
    + 0.2 * quick
    + 0.02 * (year - 2000),
    SLP=seasons["SLP"] - 0.6 * slow + 1.0 * middling + 0.3 * quick,
    UWND=seasons["UWND"] + 1.0 * slow * (year > 2000) - 0.6 * middling + 1.2 * quick,
)

# %%
# Fit the anomalies
# -----------------
# On raw data the mean map, the seasons and the trend would lead. ``anomalies=`` takes
# them out at each cell, and keeps what it took.

recipe = xsbss.Anomalies("month", trend=True)
model = ds.sbss.fit(anomalies=recipe, weights="area")
print(model)
warming = float(model.trend["SST"].mean())
print(f"\nThe sea warms by {warming:.3f} °C a year.")

# %%
# One figure explains the fit. The second is the mean over the Niño 3.4 box.

box = {"lon": slice(190, 240), "lat": slice(-5, 5)}
model.plot.summary(at={"time": "1997-12"})
model.plot.series(1, at=box)
plt.show()

# %%
# Does one mixture hold throughout?
# ---------------------------------
# The diagnosis fits parts of the data, such as each half, and compares them with the whole.

diagnosis = model.diagnose()
print(diagnosis)
diagnosis.plot()
plt.show()

# %%
# Compare the two periods
# -----------------------

periods = {"1981 to 2000": slice("1981", "2000"), "2001 to 2020": slice("2001", "2020")}
early, late = (
    ds.sel(time=years).sbss.fit(anomalies=recipe, weights="area")
    for years in periods.values()
)
print(early.compare(late).to_pandas())

_, axes = plt.subplots(1, 2, figsize=(7, 2), layout="constrained")
for ax, name, fit in zip(axes, periods, (early, late), strict=True):
    fit.plot.loadings(1, intervals=fit.bootstrap(rng=0), ax=ax)
    ax.set_title(f"Component 1, {name}")
plt.show()

# %%
# What it means, and how far to trust it
# --------------------------------------
# Component 1 is slow and broad: a warm sea under low pressure. It holds up, and both
# periods find the same field. But the diagnosis rejects one mixture for the whole
# record, and points to time; the crosstalk supposes one mixture, and cannot see that.
# Fitted apart, the periods show what changed: component 1 has no part in the wind before
# 2001 and a large one after, far outside the intervals. The fitted warming differs from
# the true 0.02 because a slow process has a trend of its own, by chance.
#
# On a real record the p-values are nearly always small, so read the sizes first. Real
# fields also hold fewer independent patterns than these, and their crosstalk is larger.
