"""The functions of :mod:`xsbss.simulate`, which mix Gaussian fields into Datasets."""
