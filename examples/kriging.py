"""Predict all the variables at new sites, and map one with its standard error.

Cokriging four variables takes ten variograms that must fit together. The latent
fields are uncorrelated at every distance, so four separate ones do.
"""

import matplotlib.pyplot as plt
import numpy as np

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
# It warns that the two smooth fields may be mixed, which costs a prediction little.
model = known.sbss.fit(kernels=[Ring(0, 3), Ring(3, 6), Ring(6, 12)])

# Only the coordinates of the new sites are read, so their values can check the result.
predicted = model.predict(new)
print(predicted)
errors = predicted.mean - new
rmse = float(np.sqrt(((errors / known.std()) ** 2).to_dataarray().mean()))
coverage = float((abs(errors) < 1.96 * predicted.std).to_dataarray().mean())
print(f"\nThe RMS error is {rmse:.2f} standard deviations.")
print(f"The 95% intervals hold {coverage:.0%} of the true values.")

model.plot.variogram()
mapped = model.predict({"x": np.arange(-10, 91), "y": np.arange(-10, 91)})
_, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
mapped.mean["v1"].plot(ax=axes[0])
mapped.std["v1"].plot(ax=axes[1])
axes[1].plot(known["x"], known["y"], "w.", markersize=2)
plt.show()
