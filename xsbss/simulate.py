"""Data with a known answer: Gaussian fields, mixed by a known matrix."""

from xsbss._simulate.covariances import Matern, WhiteNoise
from xsbss._simulate.datasets import fields, space_time, true_mixing

__all__ = ["Matern", "WhiteNoise", "fields", "space_time", "true_mixing"]
