"""Predict all the variables at new sites, by kriging each latent field alone.

Cokriging four variables takes ten variograms that must fit together. The latent
fields are uncorrelated at every distance, so four separate ones do. Needs GSTools.
"""

import gstools
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xsbss
from xsbss import Ring
from xsbss.simulate import Matern, WhiteNoise

rng = np.random.default_rng(0)
ds = xsbss.simulate.fields(
    [Matern(1.5, 6), Matern(1, 4), Matern(0.5, 2), WhiteNoise()],
    sites=rng.uniform(0, 80, (800, 2)),
    rng=rng,
)
known, new = ds.isel(site=slice(500)), ds.isel(site=slice(500, None))


def krige(field):
    """Fit a variogram to one field at the known sites, and predict the new ones."""
    sites = known["x"].values, known["y"].values
    distances, gamma = gstools.vario_estimate(
        sites, field.values, np.arange(0, 26, 1.5)
    )
    variogram = gstools.Matern(dim=2, nu=1, len_scale=5)
    variogram.fit_variogram(distances, gamma, nu=False)
    kriging = gstools.krige.Ordinary(variogram, sites, field.values, pseudo_inv=False)
    values = kriging((new["x"].values, new["y"].values), return_var=False)
    return xr.DataArray(values, {"x": new["x"], "y": new["y"]}, "site")


# Separate, krige one field at a time, and mix again.
model = known.sbss.fit(kernels=[Ring(0, 3), Ring(3, 6), Ring(6, 12)])
fields = [krige(field) for field in model.latent]
predicted = model.inverse_transform(xr.concat(fields, model.latent["component"]))


def error(prediction):
    """Return the RMS error at the new sites, in standard deviations."""
    return float(
        np.sqrt((((prediction - new) / known.std()) ** 2).to_dataarray().mean())
    )


errors = {
    "the mean": error(known.mean()),
    "kriging each variable": error(xr.Dataset({v: krige(known[v]) for v in known})),
    "kriging each latent field": error(predicted),
}
for name, value in errors.items():
    print(f"RMS error of {name}: {value:.3f}")

model.plot.variogram()
_, ax = plt.subplots(layout="constrained")
ax.plot(new["v1"], predicted["v1"], ".")
ax.axline((0, 0), slope=1, color="0.5")
ax.set(xlabel="true v1 at the new sites", ylabel="predicted")
plt.show()
