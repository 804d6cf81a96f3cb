"""
How do I analyse an archive on a cluster?
=========================================

A climate model's output comes in many files, which together may exceed your memory. This
example finds where North America warms most, without ever loading the whole record. The
archive is small, so that the example runs anywhere.

The data are yearly air temperatures from 1860 to 2099 in the Met Office's climate model,
under the scenario A1B. They come from the package iris-sample-data, and are British Crown
copyright, under the Open Government Licence.
"""

import tempfile
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr
from dask.distributed import Client

import xsbss

# %%
# Make an archive
# ---------------
# To stand in for a real archive, we write one file for every 60 years.

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
run = xr.load_dataset(Path(iris_sample_data.path, "A1B_north_america.nc"))
for start in range(0, 240, 60):
    run.isel(time=slice(start, start + 60)).to_netcdf(folder / f"A1B_{1860 + start}.nc")

# %%
# Connect, and compute
# --------------------
# xsbss computes on whichever client is active. For a real cluster, write
# ``Client("tcp://scheduler:8786")``. The two workers here are threads of this process.
# Workers that are local processes would need the script's work under
# ``if __name__ == "__main__":``.

client = Client(
    n_workers=2,
    threads_per_worker=1,
    processes=False,
    protocol="tcp",
    host="127.0.0.1",
    dashboard_address=None,
    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
)
files = sorted(folder.glob("A1B_*.nc"))
ds = xr.open_mfdataset(files, data_vars="minimal", coords="minimal", compat="override")
modes = ds["air_temperature"].sbss.modes(10, weights="area")
print(modes)

# %%
# Keep the result
# ---------------
# The saved file holds the patterns and their series, and opens without the archive.
# ``ds.sbss.fit()`` runs on a cluster in the same way.

modes.save(folder / "modes.nc")
ds.close()
client.close()

saved = xsbss.load(folder / "modes.nc")
scratch.cleanup()
saved.plot.summary(1)
plt.show()

# %%
# What the figure shows
# ---------------------
# Mode 1 is the warming. Its series is nearly flat until about 1980, and then climbs
# steadily. Its pattern shows that the land warms more than the sea, and the north more than
# the south.
#
# The result is the one that the same data would give in memory, to rounding. Lags that
# reach from one file into the next count too.
