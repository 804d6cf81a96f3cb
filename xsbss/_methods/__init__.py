"""The methods of separation, and the numerics that they share.

A fit states a ``Problem``, sums the data once into a ``FirstPass``, and hands that to a
``Method``, which returns a ``Solution``. ``table.py`` lists the methods.
"""
