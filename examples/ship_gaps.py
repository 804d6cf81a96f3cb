"""
What was the weather where no ship went?
========================================

COADS is made from ships' reports. Few ships cross the South Pacific in the southern winter,
so its maps have holes, and each variable has holes of its own. This example fills the
holes, and measures how far the filled values can be trusted.

The data are NOAA's COADS climatology, which comes with xsbss. They are a work of the
United States government.
"""

import matplotlib.pyplot as plt

import xsbss

ds = xsbss.tutorial.coads()[["SST", "AIRT", "SPEH"]]
ds = ds.sel(COADSX=slice(180, 280), COADSY=slice(-60, -20))
print(ds.isnull().mean().to_pandas().map("{:.0%} missing".format).to_string())

# %%
# Fill the gaps
# -------------
# ``incomplete="use"`` fits a model to every observed value. ``fill`` then predicts each
# missing value from its neighbours in space and time, in all three variables. The result
# has a ``mean`` and a standard error, ``std``. If you need no model, ``ds.sbss.fill()``
# does both steps.

model = ds.sbss.fit(incomplete="use")
filled = model.fill()

# %%
# Check the errors
# ----------------
# Nobody knows what belongs in the real gaps. So ``cross_validate("gaps")`` cuts holes of the
# same shapes where there are data, and fills those. ``rmse`` is the root mean square error,
# in °C for the sea and air temperatures and in g/kg for the humidity. ``coverage`` is the
# share of the 95% intervals that hold the hidden value.

checked = model.cross_validate("gaps", folds=3, rng=0)
print(checked[["rmse", "coverage"]].to_dataframe().round(2))

# %%
# Draw July's air temperature
# ---------------------------

panels = {
    "Observed": (ds, {"vmin": 0, "vmax": 24}),
    "Filled": (filled.mean, {"vmin": 0, "vmax": 24}),
    "Standard error": (filled.std, {"vmin": 0, "cmap": "Greys"}),
}
_, axes = plt.subplots(3, figsize=(6.5, 6.5), sharex=True, layout="constrained")
for ax, (title, (maps, colours)) in zip(axes, panels.items(), strict=True):
    maps["AIRT"].isel(TIME=6).plot(ax=ax, cbar_kwargs={"label": "°C"}, **colours)
    ax.set(title=title, xlabel="", ylabel="latitude")
axes[-1].set_xlabel("longitude")
plt.show()

# %%
# What the figure shows
# ---------------------
# The filled map keeps every observed value, and carries the fall of temperature southwards
# through the holes. The standard error is 0 where a value was observed, and is largest in
# the far south, where there are the fewest data.
#
# In the check, the 95% intervals hold only about 90% of the values, so they are a little
# too narrow. The check can also hide only values that exist. Deep in the real holes,
# expect larger errors than it reports.
