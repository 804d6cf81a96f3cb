"""Geostatistics on plain arrays: covariance models, simulation, variograms and kriging.

A *point* is a place and a time at which a value is wanted. It is kriged from its
*neighbourhood*, a few nearby samples, which are called its *members*. Most arrays hold
the points along their last axis. An *entry* is an index along the time axis, whereas a
*time* is measured in steps and may lie between two entries.

docs/methods.md, "Prediction", has the mathematics.
"""
