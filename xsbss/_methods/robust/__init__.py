"""Robust separation, which shrinks samples towards the centre to disarm outliers.

The *location* and *shape* are robust counterparts of the mean and the covariance; a
shape is defined only up to a factor. A sample's *radius* r is its distance from the
location after whitening by the shape, and its *sign* is the unit vector towards it.

The steps are numbered as in docs/methods.md, "Robust separation".
"""
