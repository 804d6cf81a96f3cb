"""Work with anomalies, as a multiple of the plain fit: in memory, on one thread."""

import dask
import numpy as np
import xarray as xr
from common import best_time, globe, mixed_values
from threadpoolctl import threadpool_limits

from xsbss import Anomalies

ROUNDS = 5

ds = globe(mixed_values(8, (144, 180, 360)))
ds["time"] = xr.date_range("2000", periods=144, freq="MS")
model = ds.sbss.fit(anomalies="month", weights="area")
latent = model.latent
detrended = Anomalies("month", trend=True, period=slice("2001", "2010"))

WORK = {
    "plain fit": ds.sbss.fit,
    "usual fit": lambda: ds.sbss.fit(anomalies="month", weights="area"),
    "its transform": lambda: model.transform(ds),
    "its inverse_transform": lambda: model.inverse_transform(latent),
    "with a trend and a period": lambda: ds.sbss.fit(
        anomalies=detrended, weights="area"
    ),
    "with 3 harmonics": lambda: ds.sbss.fit(
        anomalies=Anomalies(harmonics=3), weights="area"
    ),
}


# In turns, so that a busy spell of the machine slows all alike.
with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
    times = np.array(
        [[best_time(work, 1) for work in WORK.values()] for _ in range(ROUNDS)]
    )
for name, own in zip(WORK, times.T, strict=True):
    print(
        f"{name}: {np.median(own):.2f} s, {np.median(own / times[:, 0]):.2f} × the plain fit"
    )
