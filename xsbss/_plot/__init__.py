"""The figures that ``model.plot`` and ``Diagnosis.plot`` draw.

``plotter.py`` is the entry point, and ``selection/`` finds the part of the data to
show. matplotlib is optional, so it is imported only when a figure is drawn.
"""
