"""The steps of ``Model.predict`` and ``Model.fill``, and the result that they return.

This folder reads and attaches xarray's labels. The kriging itself is in ``_geostat/``.
"""
