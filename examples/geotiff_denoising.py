"""
How much of this image is noise?
================================

A GeoTIFF has twelve bands, each with noise of its own. Min/max autocorrelation factors
(MAF) sort their combinations from the smoothest to the roughest. With the noise judged
from neighbouring pixels, that is also the minimum noise fraction (MNF) transform.
Dropping the rough ones removes noise without blurring.

The bands are **real**: the sea temperature of each month, from COADS. **The noise is
simulated**, so that the result can be checked.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import rioxarray

import xsbss

clean = xsbss.tutorial.coads()["SST"].rename(TIME="band", COADSY="y", COADSX="x")
clean = clean.assign_coords(
    band=np.arange(1, 13), x=(clean["x"].values + 180) % 360 - 180
)
clean = clean.sortby("x").sel(y=slice(-50, 70))
clean = clean.sortby("y", ascending=False).drop_encoding().drop_attrs()
rng = np.random.default_rng(0)
noisy = clean + rng.uniform(0.5, 3, (12, 1, 1)) * rng.standard_normal(clean.shape)

folder = tempfile.TemporaryDirectory()
noisy.rio.write_crs("EPSG:4326").rio.to_raster(Path(folder.name, "noisy.tif"))

# %%
# Fit
# ---
# MAF is one kernel, the next pixel, with matrices that are made of differences.

with rioxarray.open_rasterio(Path(folder.name, "noisy.tif"), masked=True) as file:
    image = file.load().rename("temperature")
model = image.sbss.fit(
    stack="band", kernels=xsbss.Shift(1), scatter="difference", weights="area"
)
model.plot.scree(n_signals=3)
model.plot.maps([1, 2, 3, 4])
model.plot.loadings([1, 2, 3, 4])
plt.show()

# %%
# Keep the smooth factors, and write them back
# --------------------------------------------
# The roughness jumps after the third, whose map is the last with clear patterns.
# The result keeps the grid and its CRS.

denoised = model.inverse_transform(model.latent.sel(component=[1, 2, 3]))["temperature"]
denoised.rio.to_raster(Path(folder.name, "denoised.tif"))

with rioxarray.open_rasterio(Path(folder.name, "denoised.tif"), masked=True) as file:
    written = file.load()
folder.cleanup()
error_before, error_after = (
    float(np.sqrt(((x - clean).where(written.notnull()) ** 2).mean()))
    for x in (image, written)
)
print(f"The file is in {written.rio.crs}.")
print(f"The RMS error falls from {error_before:.2f} to {error_after:.2f} °C.")

_, axes = plt.subplots(1, 2, figsize=(10, 2.2), layout="compressed", sharey=True)
for ax, (name, x) in zip(
    axes, {"noisy": image, "denoised": written}.items(), strict=True
):
    drawn = x.sel(band=7).plot(ax=ax, vmin=0, vmax=30, add_colorbar=False)
    ax.set(aspect=1, title=f"July, {name}", xlabel="", ylabel="")
plt.colorbar(drawn, ax=axes, label="°C")
plt.show()

# %%
# What it means, and how far to trust it
# --------------------------------------
# The first factor is close to the annual mean, and the next two are the seasons.
# Three maps thus
# hold what twelve bands share, and the rest is mostly noise.
#
# Where to cut is a judgement, since the tests of the number of signals do not go with
# differences: look at the first factor that you drop. Anything real that is as rough as
# noise goes with it, and noise that is smooth, such as haze or stripes, stays. A pixel
# that lacks any band comes back empty in all.
