"""Each variable's role, and the reason for it."""

import numpy as np
import pytest
import xarray as xr

from xsbss._cf.inventory import Inventory
from xsbss._cf.options import DataOptions

MAP = ("j", "i"), np.ones((2, 3))
DS = xr.Dataset(
    {
        "tas": (*MAP, {"cell_measures": "area: size", "ancillary_variables": "error"}),
        "error": MAP,
        "size": (*MAP, {"standard_name": "cell_area"}),
        "flag": (*MAP, {"flag_values": [0, 1]}),
        "east": (*MAP, {"units": "degrees_east", "bounds": "lon"}),
        "lon": MAP,
        "lat": (*MAP, {"units": "km"}),
        "label": ("i", list("abc")),
        "when": ("i", xr.date_range("2000", periods=3)),
    }
)


@pytest.mark.parametrize(
    ("name", "role", "reason"),
    [
        ("tas", "field", "it holds float64 values"),
        ("error", "other", "'tas' names it in its ancillary_variables"),
        ("size", "area", "it describes the grid"),
        ("flag", "other", "it has the attribute flag_values"),
        ("east", "lon", "it is lon by its units"),
        ("lon", "other", "'east' names it in its bounds"),
        ("lat", "y", "its units are lengths"),
        ("label", "other", "it holds <U1 values"),
        ("when", "time", "it holds dates"),
    ],
)
def test_roles_and_reasons(name, role, reason):
    entry = Inventory(DS, DataOptions())[name]
    assert entry.role == role
    assert entry.reason.startswith(reason)


def test_an_error_gives_the_reasons():
    with pytest.raises(ValueError, match=r"no numeric field.*'flag', it has the attr"):
        DS[["flag", "label"]].sbss.fit()
