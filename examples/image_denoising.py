"""
How much of this image is noise?
================================

An aircraft imaged farmland in 200 spectral bands. The bands mostly repeat each other, and
some are very noisy. Min/max autocorrelation factors (MAF) sort the bands' combinations from
the smoothest to the roughest. Dropping the rough ones removes noise without blurring the
image. This example shows how to choose the number to keep.

The image is AVIRIS's Indian Pines scene of 12 June 1992 (Baumgardner, Biehl and Landgrebe,
2015; Purdue University Research Repository, doi:10.4231/R7RX991C), under CC BY 3.0. It is
read from the package tensorly, without the bands that water vapour absorbs.
"""

# sphinx_gallery_thumbnail_number = 2
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from tensorly.datasets import load_indian_pines

import xsbss

values = load_indian_pines()["tensor"]
image = xr.DataArray(
    values, {"band": np.arange(1, 201)}, ["y", "x", "band"], "radiance"
)

# %%
# Fit
# ---
# ``stack="band"`` makes a variable of each band. MAF has one kernel, which pairs each pixel
# with the next ones, and it works on the differences within those pairs. With the noise
# judged from such differences, MAF is also the minimum noise fraction (MNF) transform.

model = image.sbss.fit(stack="band", kernels=xsbss.Shift(1), scatter="difference")

# %%
# Choose how many to keep
# -----------------------
# Keeping a component keeps its noise, and dropping it loses its signal. So keep a component
# if it is more signal than noise. Neighbouring pixels share their signal but not their
# noise, so their correlation estimates the signal's share.

latent = model.latent
pixels = ["y", "x"]
signal_share = (
    sum(xr.corr(latent, latent.shift({dim: 1}), pixels) for dim in pixels) / 2
)
kept = latent["component"][signal_share > 0.5]

_, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
ax.plot(latent["component"], signal_share, ".", color="0.6", label="dropped")
ax.plot(kept, signal_share.sel(component=kept), ".", label=f"the {len(kept)} kept")
ax.axhline(0.5, color="black", linewidth=0.8)
ax.set(xlabel="component", ylabel="correlation of neighbours")
ax.legend()
plt.show()

# %%
# Rebuild the image
# -----------------
# ``inverse_transform`` mixes the kept components back into the bands. An image that
# rioxarray opened would keep its projection, ready for ``denoised.rio.to_raster``.

denoised = model.inverse_transform(latent.sel(component=kept))["radiance"]
removed = image - denoised
removed_share = (removed.var(pixels) / image.var(pixels)).sel(band=[2, 50])
for share in removed_share:
    print(f"Band {share['band'].item()} loses {share.item():.0%} of its variance.")

_, axes = plt.subplots(2, 3, figsize=(8, 5.6), layout="constrained")
panels = {"observed": image, "denoised": denoised, "removed": removed}
for row, band in zip(axes, [2, 50], strict=True):
    low, high = image.sel(band=band).quantile([0.02, 0.98]).values
    for ax, (name, cube) in zip(row, panels.items(), strict=True):
        shown = cube.sel(band=band) + ((low + high) / 2 if name == "removed" else 0)
        ax.imshow(shown.transpose("y", "x"), cmap="gray", vmin=low, vmax=high)
        ax.set(title=f"Band {band}, {name}", xticks=[], yticks=[])
plt.show()

# %%
# What the figure shows
# ---------------------
# The three panels of a row have the same contrast. In the noisy blue band, the fields
# emerge with sharp edges, and what was removed shows no fields. The clean near-infrared
# band is left nearly as it was, and loses only a faint trace of its edges.
#
# Anything real that is as rough as noise, such as an object of one pixel, may be removed
# with the noise. Noise that is smooth, such as haze or stripes, stays.
