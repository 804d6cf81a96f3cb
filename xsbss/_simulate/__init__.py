"""Gaussian fields with known covariances, mixed by a known matrix."""
