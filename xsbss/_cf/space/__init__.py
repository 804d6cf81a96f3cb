"""Read a Dataset's sites: which variables locate them, and on what kind of grid."""
