"""Find a depth or a height of scattered samples that their distances leave out."""

import numpy as np

from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.layout import Layout
from xsbss._messages import Message


def unused_vertical(inventory: Inventory, layout: Layout) -> Entry | None:
    """Return a vertical coordinate that varies among the sites, if no location is one."""
    if len(layout.locations) != 2:
        return None
    for x in inventory.verticals:
        along = set(x.dims)
        if along & {*layout.space} and along <= {*layout.dims}:
            if x.name not in (*layout.variables, *layout.locations):
                values = x.variable.values
                if np.fmin.reduce(values, None) < np.fmax.reduce(values, None):
                    return x
    return None


def using_vertical(layout: Layout, vertical: Entry) -> Message:
    """Write the argument that makes the vertical coordinate count in distances."""
    return Message("{coords=all}", all=(*layout.locations, vertical.name))
