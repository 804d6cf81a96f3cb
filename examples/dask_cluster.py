"""
How do I fit more data than my memory holds?
============================================

An archive has a file for each year. The aim is one model of all of it, and its latent
fields on disk, without ever loading the whole.

**The archive is simulated**, and small, so that this runs anywhere.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr
from dask.distributed import Client

import xsbss

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
archive = xsbss.simulate.space_time(3, shape=(20, 30), n_times=4 * 365, rng=0)
archive["time"] = xr.date_range("2001-01-01", periods=4 * 365, calendar="noleap")
for year, part in archive.groupby("time.year"):
    part.to_netcdf(folder / f"data_{year}.nc")

# %%
# Connect, and fit
# ----------------
# xsbss computes on whichever client is active. These two workers are threads; for a real
# cluster, write ``Client("tcp://scheduler:8786")``. Workers that are local processes need
# the script's work under ``if __name__ == "__main__":``.

client = Client(
    n_workers=2,
    threads_per_worker=1,
    processes=False,
    protocol="tcp",
    host="127.0.0.1",
    dashboard_address=None,
    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
)
ds = xr.open_mfdataset(sorted(folder.glob("data_*.nc")))
model = ds.sbss.fit(anomalies=xsbss.Anomalies(harmonics=2))
print(model)

# %%
# Check, and look
# ---------------
# The diagnosis is one more pass. A plot reads only what it shows, and a few maps to
# choose a place.

print(model.diagnose())
model.plot.summary(at={"time": "2003-07-01"})
plt.show()

# %%
# Write
# -----
# The latent fields are lazy, so the workers compute and write them.

model.save(folder / "model.nc")
model.latent.sel(component=[1, 2]).to_zarr(folder / "latent.zarr", consolidated=False)

latent = xr.open_zarr(folder / "latent.zarr", consolidated=False)["latent"]
deviations = latent.std(["time", "y", "x"]).values
print("The written fields' standard deviations:", deviations.round(6))
error = xsbss.mdi(model.unmixing, xsbss.simulate.true_mixing(archive))
print(f"The distance from the true mixture (MDI, from 0 to 1): {error:.3f}")

ds.close()
client.close()
scratch.cleanup()

# %%
# What it means, and how far to trust it
# --------------------------------------
# The model is the one that the same data would give in memory, to rounding: nothing is
# sampled, and pairs that straddle two files count too. A worker's memory depends on the
# chunks, and not on the length of the record.
#
# This run says nothing of speed. The manual's page on clusters tells how to choose
# chunks, and what a large record should cost.
