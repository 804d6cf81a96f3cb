"""Probes and checks of the values, which a pass runs beside its sums.

A *probe* answers a question about the data from a *fixed sample*: a subset of the
sites, pairs or samples that does not depend on the chunks, so that results repeat.
"""
