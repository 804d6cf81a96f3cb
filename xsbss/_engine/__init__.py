"""The engine: reading the data chunk by chunk, and summing over pairs of samples.

Every dask graph is built here. A ``Source`` holds the variables as plain arrays
``(replicate, time, *space)``. A *pass* reads it once, runs a ``Job`` on each chunk, and
merges the results. In this folder, p is the number of variables, and an *entry* is an
index along one dimension of the source.
"""
