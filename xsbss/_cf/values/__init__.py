"""Reading a Dataset's values: which variables to unmix, their units and their gaps."""
