"""Where the sites lie, how far apart they are, and which sites a kernel pairs.

A ``Geometry`` holds the sites' axes, coordinates and ``Metric``. It turns a spatial
kernel into an ``Operator``, which computes the weighted sum over each site's
neighbours.
"""
