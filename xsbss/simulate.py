"""Data with a known answer: Gaussian fields, mixed by a known matrix."""

from xsbss._geostat.covariances import Matern, WhiteNoise
from xsbss._simulate import fields, space_time, true_mixing

__all__ = ["Matern", "WhiteNoise", "fields", "space_time", "true_mixing"]
