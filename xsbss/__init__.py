"""Spatial and space-time blind source separation for xarray.

Importing this package adds the accessor ``sbss`` to Datasets and DataArrays.
Start with ``ds.sbss.fit()`` for several variables, or ``da.sbss.modes(10)`` for one.
"""

from xsbss import _accessor, simulate, tutorial  # noqa: F401
from xsbss._anomalies.anomalies import Anomalies
from xsbss._fit.theory import asymptotic_covariance
from xsbss._kernels.spatial import Ball, Custom, Gauss, Ring, Shift
from xsbss._kernels.temporal import Lag, LagBall, LagGauss, LagRing
from xsbss._loading import load
from xsbss._methods.matching import mdi
from xsbss._model import Model

__version__ = "0.2.0"

__all__ = [
    "Anomalies",
    "Ball",
    "Custom",
    "Gauss",
    "Lag",
    "LagBall",
    "LagGauss",
    "LagRing",
    "Model",
    "Ring",
    "Shift",
    "asymptotic_covariance",
    "load",
    "mdi",
    "simulate",
    "tutorial",
]
