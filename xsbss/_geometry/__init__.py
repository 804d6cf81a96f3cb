"""A kernel and a geometry make an operator, which sums each site's neighbours."""
