"""What holds for the tests and the doctests alike."""

import gc
import sys
import warnings

import pytest


def pytest_collection_finish():
    """Make garbage collection cheaper, as figures and task graphs set it off often."""
    gc.freeze()  # The imported libraries need not be walked each time.
    gc.set_threshold(5000)


def pytest_runtest_teardown():
    """Close the figures that a test or an example left open."""
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def forbid_unexplained_warning():
    """Let a page or a script warn of mixed components only if its text says so."""

    def forbid(path):
        if "cannot tell apart" not in path.read_text(encoding="utf-8"):
            warnings.filterwarnings("error", "The kernels cannot tell apart")

    return forbid


@pytest.fixture(autouse=True)
def _a_page_runs_as_for_its_reader(request, forbid_unexplained_warning):
    """Run a page of the manual in an empty folder, where it may write files."""
    if request.path.suffix == ".md":
        request.getfixturevalue("monkeypatch").chdir(
            request.getfixturevalue("tmp_path")
        )
        forbid_unexplained_warning(request.path)
