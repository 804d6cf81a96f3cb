"""What holds for the tests and the doctests alike."""

import gc
import sys


def pytest_collection_finish():
    """Make garbage collection cheaper, as figures and task graphs set it off often."""
    gc.freeze()  # The imported libraries need not be walked each time.
    gc.set_threshold(5000)


def pytest_runtest_teardown():
    """Close the figures that a test or an example left open."""
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
