"""The steps of ``ds.sbss.fit``, and the labelled results that follow from a fit.

``steps.py`` runs a fit, and ``result.py`` holds what it found. The other files help
with single steps, or transform, store, compare and summarise a result.
"""
