"""Covariance models, Gaussian fields that have them, and empirical variograms."""
