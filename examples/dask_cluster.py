"""Fit files on a dask cluster, and write the latent fields without loading them.

There is nothing to configure: xsbss computes on whichever client is active. For a
real cluster, replace the LocalCluster by its scheduler's address.
"""

import tempfile
from pathlib import Path

import xarray as xr
from dask.distributed import Client, LocalCluster

import xsbss


def write_archive(folder):
    """Stand in for an archive with a file a year; return its true mixing matrix."""
    ds = xsbss.simulate.space_time(3, shape=(30, 40), n_times=4 * 365, rng=0)
    ds["time"] = xr.date_range("2001-01-01", periods=4 * 365, calendar="noleap")
    for year, part in ds.groupby("time.year"):
        part.to_netcdf(folder / f"data_{year}.nc")
    return xsbss.simulate.true_mixing(ds)


def separate(folder):
    """Fit the archive, and write the model and its two leading fields beside it."""
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # Any free port.
    )
    files = sorted(folder.glob("data_*.nc"))
    with cluster, Client(cluster), xr.open_mfdataset(files) as ds:
        # One pass, in any chunks; pairs that straddle two files are counted too.
        model = ds.sbss.fit()
        model.save(folder / "model.nc")
        # The latent fields are lazy, so the workers compute and write them.
        model.latent.sel(component=[1, 2]).to_netcdf(folder / "latent.nc")
    return model


# Workers are new processes that import this file, so the work needs this guard.
if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        mixing = write_archive(Path(name))
        model = separate(Path(name))
        latent = xr.load_dataarray(Path(name, "latent.nc"))
    print(model, end="\n\n")
    print(f"MDI against the truth: {xsbss.mdi(model.unmixing, mixing):.3f}")
    print("Standard deviations:", latent.std(["time", "y", "x"]).values.round(6))
