"""Read a Dataset's values: which variables to unmix, their units, and missing data."""
