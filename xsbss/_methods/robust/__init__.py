"""Separation that outliers cannot spoil, by shrinking samples towards the centre.

The steps are numbered as in docs/methods.md, "Robust separation".
"""
