"""What holds for the tests and the doctests alike."""

import gc


def pytest_collection_finish():
    """Make garbage collection cheaper, as figures and task graphs set it off often."""
    gc.freeze()  # The imported libraries need not be walked each time.
    gc.set_threshold(5000)
