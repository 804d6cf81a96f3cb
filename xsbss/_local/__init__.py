"""``model.by`` and ``model.local``: a mixture for each group of samples, or for each place.

This folder reads the groups, and labels, applies and summarises the result. The numerics
are in ``_inference/local/``.
"""
