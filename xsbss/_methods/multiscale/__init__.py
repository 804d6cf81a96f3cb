"""Separation by the variances in bands and cells (docs/methods.md, "The multiscale method")."""
