"""Fields that the plain fit cannot separate, with and without the remedy for them."""

import numpy as np
import scipy.ndimage
import xarray as xr
from common import main, progress, write_table

import xsbss
from xsbss import Ring

MIXING = np.array([[1, 0.6, -0.4], [0.5, 1, 0.7], [-0.3, 0.8, 1]])
RUNS = 20


def alike_but_for_direction(rng):
    widths = [(1, 0.6), (0.6, 1), 0]
    noise = zip(rng.standard_normal((3, 150, 150)), widths, strict=True)
    latent = [scipy.ndimage.gaussian_filter(x, width) for x, width in noise]
    return [x / x.std() for x in latent]


def alike_but_for_local_variance(rng):
    scales = np.kron(rng.uniform(0.3, 2, (3, 4, 4)), np.ones((25, 25)))
    return scales * rng.standard_normal((3, 100, 100))


def errors(latent, remedy):
    values = np.tensordot(MIXING, latent, 1)
    ds = xr.Dataset({f"v{i}": (("y", "x"), x) for i, x in enumerate(values)})
    return [xsbss.mdi(ds.sbss.fit(**x).unmixing, MIXING) for x in ({}, remedy)]


def remedies():
    cases = {
        "direction": (
            alike_but_for_direction,
            {"kernels": [Ring(0, 2, direction=angle) for angle in (0, 90)]},
        ),
        "local variance": (
            alike_but_for_local_variance,
            {"method": "nonstationary", "block": 25, "kernels": []},
        ),
    }
    rng, rows = np.random.default_rng(75), []
    for name, (draw, remedy) in progress(cases.items()):
        plain, mended = np.transpose([errors(draw(rng), remedy) for _ in range(RUNS)])
        figures = plain.mean(), mended.mean(), mended.max()
        rows.append([name, *(f"{x:.3f}" for x in figures)])
    header = ["fields that differ only in", "plain fit", "remedy", "its worst run"]
    write_table("remedies", header, rows)


if __name__ == "__main__":
    main(remedies)
