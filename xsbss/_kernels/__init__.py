"""Kernels: symmetric weights that say which pairs of samples enter a local covariance.

A kernel is an immutable description, such as ``Ring(0, 300) * Lag(1)``. ``_geometry/``
turns it into an operator on the sites of some data.
"""
