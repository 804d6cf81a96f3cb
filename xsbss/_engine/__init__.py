"""Sums over pairs of samples, taken chunk by chunk and merged."""
