"""Statistical inference on a fit, in plain arrays.

This folder holds the tests for the number of signals (``signals.py``), the crosstalk,
the diagnosis, the bootstrap and the asymptotic theory. ``_fit/`` labels the results.
"""
