"""Data with a known answer: Gaussian fields, mixed by a known matrix."""

from xsbss._geostat.covariances import Matern, WhiteNoise
from xsbss._simulate.fields import fields
from xsbss._simulate.mixing import true_mixing
from xsbss._simulate.space_time import space_time

__all__ = ["Matern", "WhiteNoise", "fields", "space_time", "true_mixing"]
