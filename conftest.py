"""What holds for the tests and the doctests alike."""

import gc


def pytest_collection_finish():
    """Spare each full garbage collection the walk through all the imported libraries."""
    gc.freeze()
