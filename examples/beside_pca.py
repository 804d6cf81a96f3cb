"""From raw monthly data to anomalies to components, beside PCA, on a known truth.

Three processes are mixed into three variables, on top of a mean map and a seasonal
cycle. PCA uses only the covariance at one place and time, which cannot tell the
processes from any rotation of them. Their ranges and their memories can.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xsbss
from xsbss.simulate import Matern

# The truth: a broad and slow process, a middling one, and a small and quick one.
truth = xsbss.simulate.fields(
    [Matern(1.5, 3), Matern(1, 1.5), Matern(0.5, 0.7)],
    autocorrelation=[0.8, 0.5, 0.1],
    shape=(24, 36),
    n_times=240,
    mixing=np.eye(3),
    rng=0,
)
truth = truth.to_dataarray("process").rename(y="lat", x="lon")
truth = truth.assign_coords(
    time=xr.date_range("2001-01-01", periods=240, freq="MS"),
    lat=20.0 + 2 * truth["lat"],
    lon=-70.0 + 2 * truth["lon"],
)

# What we get to see.
slow, middling, quick = (truth.isel(process=i, drop=True) for i in range(3))
summer = -np.cos(2 * np.pi * (truth["time"].dt.month - 1) / 12)
north = (truth["lat"] - 43) / 23
ds = xr.Dataset(
    {
        "temperature": slow + 0.8 * middling + 0.5 * quick + 285 - 12 * north,
        "pressure": 300 * (middling - slow + 0.6 * quick) + 101_300 - 900 * north,
        "wind": 0.3 * slow - middling + 1.2 * quick + 7 - 3 * summer,
    }
)
ds["temperature"] += (8 + 4 * north) * summer

# On raw data the mean map and the seasons lead, as the note in this summary says.
raw = ds.sbss.fit(weights="area")
print(raw, end="\n\n")

model = ds.sbss.fit(anomalies="month", weights="area")
print(model, end="\n\n")

# PCA across the variables, of the same anomalies, standardised.
anomalies = (ds.groupby("time.month") - model.climatology).to_dataarray()
anomalies /= anomalies.std(["time", "lat", "lon"])
_, vectors = np.linalg.eigh(np.cov(anomalies.values.reshape(3, -1)))
pca = xr.dot(xr.DataArray(vectors[:, ::-1], dims=["variable", "component"]), anomalies)


def recovery(components):
    """Return each process's correlation with the component that matches it best."""
    correlation = xr.corr(truth, components, ["time", "lat", "lon"])
    return abs(correlation).max("component").values


scores = {
    "xsbss, raw": recovery(raw.latent),
    "xsbss, anomalies": recovery(model.latent),
    "PCA, anomalies": recovery(pca),
}
print("Correlation with each true process:")
for name, score in scores.items():
    print(f"  {name:<17}", score.round(3))

figure, axes = plt.subplots(3, 3, figsize=(11, 7), layout="constrained")
rows = {"Truth": truth, "xsbss": model.latent, "PCA": pca}
for row, (name, fields) in zip(axes, rows.items(), strict=True):
    for i, ax in enumerate(row):
        field = fields[i].isel(time=0) / fields[i].std()
        field.plot(ax=ax, x="lon", vmax=3, center=0, add_colorbar=False)
        ax.set_title(f"{name} {i + 1}")
plt.show()
