"""Local covariances from incomplete samples, for ``incomplete="use"``.

A first pass sums each pattern of observed variables (``patterns.py``), which gives the mean
and the covariance (``likelihood.py``). A second pass sums the kernels over the samples'
conditional means, from which the local covariances are recovered (``equations.py``).
docs/methods.md, "Incomplete samples", has the mathematics.
"""
