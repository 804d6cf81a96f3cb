"""How many components are signal, how sure their loadings are, and denoising.

Six variables hold two smooth fields and four of white noise.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xsbss
from xsbss.simulate import Matern, WhiteNoise

ds = xsbss.simulate.fields(
    [Matern(1.5, 2), Matern(1, 1), *[WhiteNoise()] * 4],
    autocorrelation=[0.7, 0.4, 0, 0, 0, 0],
    shape=(40, 40),
    n_times=120,
    rng=0,
)
model = ds.sbss.fit()

# 1. Count the signals. The chance of counting too many is about alpha.
estimate = model.estimate_n_signals(alpha=0.01)
print(estimate, end="\n\n")
signals = list(range(1, estimate.n_signals + 1))
model.plot.scree(n_signals=estimate)

# 2. Put intervals on their loadings. Those of the noise would mean nothing, since
# any rotation of white noise is white noise.
intervals = model.bootstrap(rng=0)
print(intervals, end="\n\n")
model.plot.loadings(signals, intervals=intervals)

# 3. Rebuild the variables from the signals alone.
denoised = model.inverse_transform(model.latent.sel(component=signals))

# Here we know the true matrix, and so what the data would be without noise.
mixing, values = xsbss.simulate.true_mixing(ds).values, ds.to_dataarray()
projection = mixing[:, :2] @ np.linalg.inv(mixing)[:2]
clean = values.copy(data=np.tensordot(projection, values.values, 1))
error_before = float(np.sqrt(((values - clean) ** 2).mean()))
error_after = float(np.sqrt(((denoised.to_dataarray() - clean) ** 2).mean()))
print(f"Denoising takes the RMS error from {error_before:.2f} to {error_after:.2f}.")

versions = {"data": ds, "denoised": denoised, "truth": clean.to_dataset("variable")}
maps = xr.Dataset({name: x["v1"].isel(time=0) for name, x in versions.items()})
maps.to_dataarray("v1").plot(col="v1")
plt.show()
