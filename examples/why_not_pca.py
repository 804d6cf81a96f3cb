"""
Why not PCA or ICA?
===================

Principal components (PCA) and independent components (ICA) also unmix variables, but they
ignore which samples are neighbours. This example measures what that costs.

To know the right answer, we mix the fields ourselves. The fields are real: variables of
NOAA's COADS climatology, a work of the United States government. Each comes from another
stretch of ocean, so that they are unrelated.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from sklearn.decomposition import PCA, FastICA
from sklearn.exceptions import ConvergenceWarning

import xsbss

coads = xsbss.tutorial.coads()
month = np.arange(12) * np.pi / 6
cycle = np.column_stack([np.ones(12), np.cos(month), np.sin(month)])
without_cycle = np.eye(12) - cycle @ np.linalg.pinv(cycle)
corners = [(10, 150), (-20, 200), (10, 300), (-30, 60), (-30, 326), (20, 190)]
mixing = np.array([[1.0, 0.8, 0.5], [-0.7, 1.0, 0.6], [0.4, -0.9, 1.0]])


def draw(rng):
    """Cut out three fields, less the annual cycle that they share; and mix them."""
    names, fields = rng.choice(list(coads), 3, replace=False), []
    for name, (south, west) in zip(names, rng.permutation(corners), strict=False):
        box = {"COADSY": slice(south, south + 28), "COADSX": slice(west, west + 36)}
        values = np.tensordot(without_cycle, coads[name].sel(box).values, 1)
        fields.append(values / np.nanstd(values))
    sources = xr.DataArray(fields, {"source": names}, ["source", "time", "y", "x"])
    return sources, xr.dot(xr.DataArray(mixing, dims=["band", "source"]), sources)


# %%
# Unmix
# -----
# SOBI, second-order blind identification, is the default method. The minimum distance
# index (MDI) is 0 for a perfect separation, and about 0.6 for a random rotation. One
# mixture can favour any method, so this takes the mean over twelve.
#
# For some of these small cases, SOBI warns that it cannot tell apart its components. The
# scores below show that the warning is right.


def unmix(mixed):
    samples = mixed.stack(sample=["time", "y", "x"]).dropna("sample").T.values
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        ica = FastICA(random_state=0).fit(samples)
    return {
        "PCA": PCA().fit(samples).components_,
        "FastICA": ica.components_,
        "SOBI": mixed.sbss.fit(stack="band").unmixing.values,
        "multiscale": mixed.sbss.fit(stack="band", method="multiscale").unmixing.values,
    }


rng = np.random.default_rng(0)
cases = [draw(rng) for _ in range(12)]
found = [unmix(mixed) for _, mixed in cases]
errors = {
    name: np.mean([xsbss.mdi(x[name], mixing) for x in found]) for name in found[0]
}
for name, error in errors.items():
    print(f"{name:<11} MDI {error:.2f}")

# %%
# Draw the first mixture
# ----------------------
# Each panel is the component that matches a source best,
# with their correlation.

(sources, mixed), unmixings = cases[0], found[0]
_, axes = plt.subplots(3, 5, figsize=(9, 4.9), layout="compressed")
columns = {"the truth": np.linalg.inv(mixing)} | unmixings
for column, (name, unmixing) in zip(axes.T, columns.items(), strict=True):
    latent = xr.dot(xr.DataArray(unmixing, dims=["component", "band"]), mixed)
    correlations = xr.corr(sources, latent, ["time", "y", "x"]).values
    for ax, row in zip(column, correlations, strict=True):
        best = np.abs(row).argmax()
        shown = np.sign(row[best]) * latent[best] / latent[best].std()
        ax.imshow(shown[0], cmap="RdBu_r", vmin=-3, vmax=3, origin="lower")
        ax.set(title=f"{name}: {abs(row[best]):.2f}", xticks=[], yticks=[])
for ax, name in zip(axes[:, 0], sources["source"].values, strict=True):
    ax.set_ylabel(name)
plt.show()

# %%
# What the figure shows
# ---------------------
# In this mixture, only PCA fails. Every rotation of uncorrelated fields is uncorrelated too,
# and PCA picks one by variance.
#
# The scores of all twelve mixtures separate the other methods. ICA needs values that are
# far from normal. SOBI uses the neighbours, but a few large patterns dominate it, and in
# one year those correlate by chance. The multiscale method also uses the many small
# patterns, and comes closest.
#
# These are twelve small cases. The manual's validation has other sources,
# and shows that measurement noise narrows the lead.
