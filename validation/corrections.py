"""What each correction of the prediction is worth, on real records; needs DATA_FOLDER."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from unittest import mock

import numpy as np
from common import main, progress, write_table
from records import RECORDS

from xsbss._geostat import predictor

warnings.simplefilter("ignore")  # Most of these records give some warning of the fit.


def masks(shape, domain, rng):
    """Yield masks ``(variable, time, site)``: of single values, patches and whole samples."""
    p, times, sites = shape
    share = min(0.2, max(600 / (times * sites), min(0.04, 4000 / (times * sites))))
    # At a few stations with a long record, a patch is an outage.
    wide, long = (1, 24) if sites < 100 < times else (np.clip(sites // 40, 3, 25), 1)
    located = np.flatnonzero(np.isfinite(domain.searched).all(axis=1))

    def patches(share):
        removed, count = (
            np.zeros(shape[1:], bool),
            int(share * times * sites / wide / long) + 1,
        )
        near, _ = domain.search(domain.searched[rng.choice(located, count)], wide)
        when = rng.integers(times - long + 1, size=count)[:, None] + np.arange(long)
        removed[when[:, :, None], near[:, None]] = True
        return removed

    yield rng.random(shape) < min(share, 0.3 / p)
    yield np.array([patches(min(share, 0.3 / p)) for _ in range(p)])
    yield np.broadcast_to(patches(share), shape)


def variants(model):
    """Yield the model as it is; then without R, the second search and the local variance."""
    fitted = model._kriging.covariances
    whole = fitted.model
    for changes in {}, {"near": None}, None, {"local": None}:
        vars(fitted)["model"] = replace(whole, **changes or {})
        with (
            mock.patch.object(predictor, "_LACKING", 99)
            if changes is None
            else nullcontext()
        ):
            yield model


def scores(ds, removed, arguments):
    """Return each variant's error, coverage and interval score (Gneiting and Raftery, 2007)."""
    truth = ds.to_dataarray()
    hidden = truth.copy(data=removed.reshape(truth.shape))
    gappy, others = truth.where(~hidden).to_dataset("variable"), truth.dims[1:]
    for model in variants(gappy.sbss.fit(progress=False, **arguments)):
        found = model.fill() if "time" in ds.dims else model.predict(gappy.coords)
        error = abs(found.mean.to_dataarray() - truth).where(hidden) / truth.std(others)
        half = (
            1.96 * found.std.to_dataarray().where(error.notnull()) / truth.std(others)
        )
        each = [
            np.sqrt((error**2).mean(others)),
            (error <= half).where(error.notnull()).mean(others),
            (2 * half + 40 * np.maximum(error - half, 0)).mean(others),
        ]
        yield [x.mean().item() for x in each]


def corrections():
    rng, rows = np.random.default_rng(94), []
    for name, record in progress(RECORDS.items()):
        ds, arguments = record()
        model = ds.sbss.fit(progress=False, **arguments)
        ds, domain = (
            ds[list(model.mixing["variable"].values)],
            model._kriging.placed.domain,
        )
        shape = len(ds), len(domain.times), len(domain.places)
        rounds = 4 if np.prod(shape[1:]) < 400 else 1
        cases = (x for _ in range(rounds) for x in masks(shape, domain, rng))
        found = np.array([list(scores(ds, x, arguments)) for x in cases])
        ratios, means = (found / found[:, :1]).mean(axis=0), found.mean(axis=0)
        figures = means[0, 1], ratios[1, 0], ratios[2, 0], means[3, 1], ratios[3, 2]
        rows.append([name, *(f"{x:.2f}" for x in figures)])
    header = ["record", "coverage", "error, no R", "error, one search"]
    write_table(
        "corrections", [*header, "coverage, even", "interval score, even"], rows
    )


if __name__ == "__main__":
    main(corrections)
