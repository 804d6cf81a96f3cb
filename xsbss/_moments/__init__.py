"""Sums over pairs of samples, taken block by block and merged."""
