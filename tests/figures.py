"""Reading values back from figures."""

import numpy as np


def cells(figure, panel=0):
    """The values that a panel shows in colour."""
    values = figure.axes[panel].collections[0].get_array()
    return np.ma.filled(values.astype(float), np.nan)


def corners(figure):
    return np.moveaxis(figure.axes[0].collections[0].get_coordinates(), -1, 0)


def line(figure, panel=0):
    return figure.axes[panel].lines[0].get_data()


def same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-9)


def ticks(axis):
    return [tick.get_text() for tick in axis.get_ticklabels()]


def colour_at(figure, x, y, panel=0):
    """The pixels of the drawn figure at some places of a panel."""
    figure.canvas.draw()
    image = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    columns, rows = figure.axes[panel].transData.transform(np.c_[x, y]).astype(int).T
    return image[rows, columns]
