"""
Where does the soil hold too much zinc?
=======================================

A survey measured heavy metals at 155 sites in a flood plain of the river Meuse. Floods
bring the metals, so there are more of them near the river and on low ground. This example
asks how much those two cheap measurements help to predict zinc, and maps the probability
that zinc exceeds 500 mg/kg.

The data were collected by Rikken and Van Rijn (1993), and published in R's package sp
(Pebesma and Bivand, 2005; Bivand, Pebesma and Gómez-Rubio, 2013) under the GPL 3. They
are read from the package scikit-gstat.
"""

from importlib.metadata import distribution

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xsbss  # noqa: F401  (It adds the accessor `sbss`.)

file = distribution("scikit-gstat").locate_file("skgstat/data/samples/meuse.txt")
table = pd.read_csv(file).rename_axis("site").to_xarray().set_coords(["x", "y"])

# %%
# Fit, with the covariates
# ------------------------
# A covariate is a variable that is known where the others are wanted. It is fitted like any
# other variable. The model is linear, so we take the log of the skewed concentration, and
# the square root of the distance to the river.

survey = xr.Dataset(
    {
        "log_zinc": np.log(table["zinc"]),
        "river": np.sqrt(table["dist.m"]),
        "elevation": table["elev"],
    }
)
model = survey.sbss.fit()

# %%
# Cross-validate
# --------------
# Hiding whole ``"sites"`` tests a prediction where nothing is known. Hiding single
# ``"values"`` leaves the other variables at the site, and so tests a prediction with
# covariates. ``rmse`` is the root mean square error of the log of zinc, and ``coverage`` is
# the share of the 95% intervals that hold the hidden value.

scores = {}
for hold in "sites", "values":
    checked = model.cross_validate(hold, folds=10, rng=0).sel(variable="log_zinc")
    scores[hold] = {name: float(checked[name]) for name in ["rmse", "coverage"]}
print(pd.DataFrame(scores).T.round(2))

# %%
# Predict with the covariates
# ---------------------------
# Suppose that every third site had never been sent to the laboratory. ``given=`` passes
# what would still be known there.

unassayed = survey.isel(site=slice(None, None, 3))
smaller = survey.drop_sel(site=unassayed["site"]).sbss.fit()
errors = {}
for name, given in {"without": None, "with": unassayed[["river", "elevation"]]}.items():
    predicted = smaller.predict(unassayed, given=given).mean["log_zinc"]
    errors[name] = float(np.sqrt(((predicted - unassayed["log_zinc"]) ** 2).mean()))
    print(f"The RMS error {name} the covariates is {errors[name]:.2f}.")

# %%
# Map the exceedance
# ------------------
# The file has no covariates between the sites, so the map does without ``given=``. A draw
# is one map that could be the truth. The share of the draws that exceed the limit is the
# probability of exceeding it.

grid = {"x": np.arange(178_500, 181_600, 50), "y": np.arange(329_600, 333_800, 50)}
prediction = model.predict(grid)
zinc = np.exp(prediction.draw(200, rng=0)["log_zinc"])
exceedance = (zinc > 500).mean("draw")

sites = survey.rename(x="site_x", y="site_y")
distance = np.hypot(zinc["x"] - sites["site_x"], zinc["y"] - sites["site_y"])
surveyed = distance.min("site") < 200

_, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
panels = {
    "Mean zinc, in mg/kg": (zinc.mean("draw"), "viridis"),
    "Probability of over 500 mg/kg": (exceedance, "YlOrRd"),
}
for ax, (title, (values, cmap)) in zip(axes, panels.items(), strict=True):
    values.where(surveyed).plot(ax=ax, vmin=0, cmap=cmap, cbar_kwargs={"label": ""})
    ax.plot(survey["x"], survey["y"], "k.", markersize=2)
    ax.set(title=title, aspect=1, xlabel="", ylabel="", xticks=[], yticks=[])
plt.show()

# %%
# What the figure shows
# ---------------------
# The maps are 3 km wide, and cover all points within 200 m of a site. Zinc very probably
# exceeds the limit along the north-western edge, which is the river's bank, and very
# probably does not inland. In the orange band between them the survey cannot tell, so
# further samples belong there.
