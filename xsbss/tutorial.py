"""Real data to try the package on."""

from importlib import resources as _resources

import xarray as _xr

__all__ = ["coads"]


def coads() -> _xr.Dataset:
    """Load the COADS monthly climatology of the ocean surface.

    It has seven variables on a global 2° grid, each with gaps of its own: sea and
    air temperature (``SST``, ``AIRT``), humidity (``SPEH``), wind speed and its
    components (``WSPD``, ``UWND``, ``VWND``) and pressure (``SLP``). The
    longitudes run from 21° to 379°. The twelve months are stamped in the nominal
    year 2001.

    The Comprehensive Ocean-Atmosphere Data Set is a work of the United States
    National Oceanic and Atmospheric Administration (NOAA). This climatology of it
    is the one distributed with NOAA's Ferret, with its values unchanged.

    Examples
    --------
    >>> import xsbss
    >>> dict(xsbss.tutorial.coads()["SST"].sizes)
    {'TIME': 12, 'COADSY': 90, 'COADSX': 180}
    """
    with _resources.as_file(_resources.files("xsbss") / "_data" / "coads.nc") as path:
        return _xr.load_dataset(path, engine="netcdf4")
