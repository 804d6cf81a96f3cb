import os
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings

import xsbss
from xsbss._geostat import baselines, fitting
from xsbss._messages import Message

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """The folder of real files, which is not part of the project."""
    if not SHARED.is_dir():
        reason = "the real data files are not in ../shared/data"
        if os.environ.get("XSBSS_REQUIRE_SHARED"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture(scope="session")
def _coads():
    return xsbss.tutorial.coads()


@pytest.fixture
def coads(_coads):
    return _coads.copy(deep=True)


@pytest.fixture
def quick_covariances(monkeypatch):
    """Fit them to few samples, by the compiled loop, where their accuracy does not matter."""
    monkeypatch.setattr(fitting, "SAMPLES", 200)
    monkeypatch.setattr(baselines, "SAMPLES", 100)
    monkeypatch.setattr(fitting, "_LARGE", 0)


@pytest.fixture
def figures():
    """Draw without a screen."""
    plt.switch_backend("Agg")


@pytest.fixture(autouse=True)
def messages_keep_their_arguments(monkeypatch):
    """Fail wherever the package puts a message in an f-string, which keeps only its text."""

    def refuse(message, spec):
        raise AssertionError(f"Use a template, or +, to build on {message!r}.")

    monkeypatch.setattr(Message, "__format__", refuse)
