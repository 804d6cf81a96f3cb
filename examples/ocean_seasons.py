"""
Does the warm season bring the same weather everywhere?
=======================================================

Sea temperature (SST), wind speed (WSPD) and pressure (SLP) all follow the seasons. A fit
assumes that they do so in the same proportions over the whole ocean. This example tests
the assumption, and then lets the proportions vary from place to place.

The data are NOAA's COADS climatology, which comes with xsbss. They are a work of the
United States government.
"""

# sphinx_gallery_thumbnail_number = 2
import matplotlib.pyplot as plt
import xarray as xr

import xsbss

ds = xsbss.tutorial.coads()[["SST", "WSPD", "SLP"]]

# %%
# Fit one mixture
# ---------------
# ``anomalies="mean"`` subtracts each cell's annual mean, which leaves the seasons.
# Component 1 is the warm season: a warm sea, with weaker winds.

model = ds.sbss.fit(anomalies="mean", weights="area")
print(model)

# %%
# Diagnose it
# -----------
# The summary above allows only for chance. The diagnosis also fits parts of the data, such
# as each hemisphere, and asks whether they give the same components. Here they do not. The
# map shows why: within a region, two components that should be uncorrelated are
# correlated, with a sign that depends on the region.

diagnosis = model.diagnose()
print(diagnosis)
_, axes = plt.subplot_mosaic("AB;CC", figsize=(9, 6.5), layout="constrained")
diagnosis.plot(ax=list(axes.values()))
plt.show()

# %%
# Fit a mixture for each zone
# ---------------------------
# ``by`` refits the model in groups that you name. The table gives component 1's
# correlation with each variable.

latitude = ds["COADSY"]
zones = xr.where(latitude > 30, "north", xr.where(latitude < -30, "south", "tropics"))
by_zone = model.by(zones).correlation.sel(component=1)
print(by_zone.to_pandas().round(2))

# %%
# Fit a mixture for each place
# ----------------------------
# ``local`` needs no borders. It fits each place from the data around it, here within some
# 1,500 km.

local = model.local(bandwidth=1500)
loadings = local.correlation.sel(component=1).isel(group=local.labels)
local.plot(1)
plt.show()

# %%
# What the figure shows
# ---------------------
# Each map is the correlation of component 1 with one variable. In the tropics, pressure is
# low when the sea is warm. Over the North Pacific and the North Atlantic it is high,
# because the Aleutian and Icelandic lows are deepest in winter. One mixture averages these
# opposite links away. The warm season has weaker winds nearly everywhere, but stronger ones
# off southern Asia, where it brings the monsoon.
#
# Twelve months hold few independent patterns. They fix the first component, but the maps
# of the other two are patchy, and should not be read.
