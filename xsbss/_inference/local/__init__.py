"""Mixtures that differ between groups of samples, or from place to place, in plain arrays.

The *pooled* fit is the model's own, of all the data. The formulas are in
docs/methods.md, "Local mixtures". ``_local/`` labels the results.
"""
