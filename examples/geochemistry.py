"""
Which sources made this soil?
=============================

A survey gives eight elements at 700 sites, in a CSV file, with some values below the
detection limit. How many spatial processes lie behind them, which elements does each
bring, and where is it strong?

**The survey is simulated**, from three processes and noise: the bedrock, a smelter's
fallout of nickel and copper, and sea spray.
"""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import xsbss
from xsbss import Ring
from xsbss.simulate import Matern, WhiteNoise

rng = np.random.default_rng(0)
effects = pd.DataFrame(  # On the log of each concentration.
    {
        "bedrock": [0.7, 0.6, 0.3, 0.0, 0.1, -0.5, -0.2, 0.1],
        "smelter": [0.0, 0.1, 0.0, 0.9, 0.8, 0.0, 0.0, 0.3],
        "spray": [0.0, 0.0, 0.4, 0.0, 0.0, 0.2, 0.7, 0.0],
    },
    index=["Al", "Fe", "Mg", "Ni", "Cu", "Ca", "Na", "Pb"],
)
fields = xsbss.simulate.fields(
    [Matern(1.5, 9), Matern(1, 5), Matern(0.5, 4), *[WhiteNoise()] * 8],
    sites=rng.uniform(0, 200, (700, 2)),
    mixing=np.eye(11),
    rng=rng,
)
logs = np.hstack([effects, 0.12 * np.eye(8)]) @ fields.to_dataarray().values
ppm = pd.DataFrame(
    np.exp(logs.T) * [9e3, 8e3, 2e3, 12, 9, 3e3, 200, 4], None, effects.index
)
survey = ppm.map("{:.4g}".format).assign(x=fields["x"].values, y=fields["y"].values)
survey["Ni"] = survey["Ni"].where(ppm["Ni"] >= 2, "<2")
file = io.StringIO(survey.to_csv(index_label="site"))

# %%
# Read, and replace what was not detected
# ---------------------------------------
# A value below the limit is small, not missing: dropping it would drop the cleanest
# sites. Where they are few, 65% of the limit is a common stand-in.

table = pd.read_csv(file, index_col="site", dtype=str)
below = table.map(lambda text: text.startswith("<"))
table = table.map(lambda text: float(text.removeprefix("<")))
table = table.where(~below, 0.65 * table)
print(f"{below['Ni'].mean():.1%} of the nickel values were below the limit.")

ds = table.to_xarray().set_coords(["x", "y"])
ds["x"].attrs["units"] = ds["y"].attrs["units"] = "km"

# %%
# Fit the centred log-ratios
# --------------------------
# Concentrations are parts of a whole, so only their ratios count. The centred log-ratios
# sum to zero at every site, so eight of them span seven dimensions: say so with ``rank=``.

clr = np.log(ds) - np.log(ds).to_dataarray().mean("variable")
model = clr.sbss.fit(kernels=[Ring(0, 6), Ring(6, 12), Ring(12, 24)], rank=len(clr) - 1)
estimate = model.estimate_n_signals(alpha=0.01)
signals = list(range(1, estimate.n_signals + 1))
print(model)
model.plot.scree(n_signals=estimate)
model.plot.summary(signals)
plt.show()

# %%
# Loadings that sum to zero
# -------------------------
# Each column of ``mixing`` is a change in the composition, and sums to zero. The rows of
# ``unmixing`` are fixed only up to a constant, since the variables sum to zero. Centred,
# each is a log-contrast, which gives the same component from the plain logarithms.

contrasts = model.unmixing - model.unmixing.mean("variable")
print(model.mixing.sel(component=signals).to_pandas().T.round(2), end="\n\n")
print(contrasts.sel(component=signals).to_pandas().round(2))

# %%
# Kriged maps
# -----------
# The components are uncorrelated, so each is kriged alone.

mapped = model.predict({"x": np.arange(0, 201, 4), "y": np.arange(0, 201, 4)})
latent = mapped.latent.sel(component=signals)
latent.plot(col="component", center=0, vmax=3, size=2.8, subplot_kws={"aspect": 1})

_, axes = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="compressed")
mapped.mean["Ni"].plot(ax=axes[0], cbar_kwargs={"label": "centred log-ratio"})
mapped.std["Ni"].plot(ax=axes[1], cbar_kwargs={"label": "standard error"})
axes[1].plot(ds["x"], ds["y"], "w.", markersize=1.5)
for ax in axes:
    ax.set(aspect=1, title="Nickel")
plt.show()

# %%
# What it means, and how far to trust it
# --------------------------------------
# Three components are signal. The second is the smelter. The first is the bedrock and the
# third the spray, both upside down, since a component's sign is a convention. An element
# may have a loading although a process leaves it alone: in a composition, one part rises
# only as the rest fall.
#
# One map holds few independent patterns, so mind the crosstalk: trust the large loadings,
# and not the small. A stand-in for more than about a tenth of an element's values makes
# structure of its own; leave such an element out. The standard errors count the
# distance to the sites, but not the error of the loadings.
