"""The multiscale method, which separates by how variances differ by scale and place.

A *band* is the data filtered to one scale in space and one in time. Its *gain* is the
variance that white noise of variance 1 has after that filter. A *cell* is a small group
of neighbouring samples, not a grid cell. The method maximises a Gaussian likelihood
with a variance for each component, band and cell.

"Noise" in this folder is measurement noise, which is white and is added to each
variable after the mixing. The steps and symbols are those of docs/methods.md, "The
multiscale method".
"""
