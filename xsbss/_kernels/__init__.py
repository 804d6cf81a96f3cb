"""Kernels: values that say which pairs of samples enter a local covariance."""
