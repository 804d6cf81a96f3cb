"""Find a depth or a height of scattered samples that their distances leave out."""

from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.layout import Layout
from xsbss._cf.space.positions import varies
from xsbss._messages import Message


def unused_vertical(inventory: Inventory, layout: Layout) -> Entry | None:
    """Return a vertical coordinate that varies among the sites, if no location is one."""
    if len(layout.locations) != 2:
        return None
    for x in inventory.verticals:
        along = set(x.dims)
        on_sites = along & {*layout.space} and along <= {*layout.dims}
        used = x.name in (*layout.variables, *layout.locations)
        if on_sites and not used and varies(x.variable.values):
            return x
    return None


def using_vertical(layout: Layout, vertical: Entry) -> Message:
    """Write the argument that makes the vertical coordinate count in distances."""
    return Message("{coords=all}", all=(*layout.locations, vertical.name))
