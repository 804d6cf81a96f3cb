"""Checking a model on the halves of its data, and against another model."""

from dataclasses import replace
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xsbss
from tests import reference_errors
from tests.figures import cells
from tests.helpers import counting_reads, random_dataset, tiny_chunks
from tests.reference import Samples, assert_close
from tests.reference_errors import KERNELS, AdaptiveErrors, Blocks
from xsbss import Lag, Ring, Shift, simulate
from xsbss._fit.diagnosis import as_text
from xsbss.simulate import Matern, WhiteNoise

FIELDS = [Matern(1.5, 2), Matern(0.5, 1), WhiteNoise()]


def sources(seed, **where):
    where = where or {"shape": (14, 14), "n_times": 100}
    phi = [0.7, 0.3, 0] if "n_times" in where else 0
    return simulate.fields(
        FIELDS, autocorrelation=phi, mixing=np.eye(3), rng=seed, **where
    )


def turned(z, where, angle=0.5):
    a, b = z["v1"], z["v2"]
    cos, sin = np.cos(angle * where), np.sin(angle * where)
    return z.assign(v1=a * cos + b * sin, v2=b * cos - a * sin)


def echo(z):
    return z.assign(v3=z["v3"] + 0.7 * z["v2"].roll(time=1))


def words(shown):
    return " ".join(repr(shown).split())


@pytest.mark.parametrize("scatter", ["normalized", "difference"])
def test_the_residuals_are_correlations_over_each_kernels_pairs(scatter):
    ds = random_dataset({"time": 24, "x": 20}, missing=0.1)
    weights, kernels = 1 + ds["x"] / 10, [Shift(1), Lag(1), Shift(2) * Lag(1)]
    model = ds.sbss.fit(kernels=kernels, weights=weights, scatter=scatter)
    samples = Samples.of(ds, time="time", space=["x"], weights=weights)
    z = (samples.x - samples.mean) @ model.unmixing.values.T
    residual = model.diagnose(block=4).residual
    assert residual.dims == ("kernel", "component", "component_other")
    for kernel, found in zip(kernels, residual, strict=True):
        f = samples.kernel(kernel)
        expected = z.T @ f @ z / f.sum()
        if scatter == "difference":
            squares = z.T @ (np.diag(f.sum(axis=1)) - f) @ z
            expected = squares / np.sqrt(np.outer(*[np.diag(squares)] * 2))
        assert_close(found, expected * (1 - np.eye(3)), 1e-8)


@pytest.mark.parametrize("arguments", [{}, {"scatter": "difference"}, {"rank": 2}])
def test_the_agreement_is_that_with_a_fit_of_each_half(arguments):
    ds = random_dataset({"time": 40, "x": 24})
    ds = ds.where((ds["time"] != 20) & (ds["x"] != 12))  # No pair joins two halves.
    model = ds.sbss.fit(kernels=[Shift(1), Lag(1)], **arguments)
    agreement = model.diagnose(block=4).agreement
    assert agreement.dims == ("split", "component")
    for dim, middle in ("time", 20), ("x", 12):
        for name, part in ("first", slice(middle)), ("second", slice(middle, None)):
            half = ds.isel({dim: part})
            own = half.sbss.fit(kernels=model.kernels, **arguments)
            z = np.vstack([model.transform(half), own.latent]).reshape(
                -1, half["v0"].size
            )
            r = np.abs(
                np.corrcoef(z[:, np.isfinite(z[0])])[: len(z) // 2, len(z) // 2 :]
            )
            assert_close(
                agreement.sel(split=f"{dim}, {name} half"), r.max(axis=1), 1e-5
            )


@pytest.mark.parametrize("side", [4, 8], ids=["whole blocks", "blocks in both halves"])
@pytest.mark.parametrize(
    ("method", "scatter"),
    [("sobi", "normalized"), ("sobi", "difference"), ("adaptive", "normalized")],
)
def test_the_pvalues_are_those_of_the_blocks_errors(method, scatter, side):
    # The model is a little wrong, since p-values that are cut off at 1 would show nothing.
    z = sources(0, shape=24, n_times=32)
    z = z.assign(v3=z["v3"] + 0.3 * z["v2"].roll(time=1))
    ds = turned(z, z["x"] >= 12).where(np.random.default_rng(0).random((32, 24)) > 0.1)
    weights = 1 + ds["x"] / 10
    model = ds.sbss.fit(
        kernels=KERNELS, method=method, scatter=scatter, weights=weights
    )
    samples = Samples.of(ds, time="time", space=["x"], weights=weights)
    shares, blocks = (
        reference_errors.shares(model, samples, scatter),
        Blocks(samples, side),
    )

    def of_sobi(chosen):
        return reference_errors.sobi_errors(shares[chosen])

    errors = of_sobi if method == "sobi" else AdaptiveErrors(model, samples)
    # SOBI makes the covariance diagonal, which leaves nothing to test in it.
    matrices = [1, 2] if method == "sobi" else [0, 1, 2]
    expected = [
        blocks.same_mixture(errors),
        blocks.uncorrelated(shares, errors(slice(None)), matrices),
    ]
    assert max(expected) < 1
    found = model.diagnose(block=side)
    pvalues = found.pvalue_same_mixture, found.pvalue_uncorrelated
    np.testing.assert_allclose(pvalues, expected, rtol=1e-9)


def test_the_summary_leads_with_what_holds_up():
    z = sources(0)
    assert "- Components 1 to 3 hold up" in repr(z.sbss.fit().diagnose()).split("\n")[1]
    diagnosis = turned(z, z["time"] >= 50, 1.2).sbss.fit().diagnose()
    html = "".join(ElementTree.fromstring(diagnosis._repr_html_()).itertext())
    for shown in words(diagnosis), html:
        assert "Component 3 holds up:" in shown
        assert shown.index("Components 1 and 2 do not hold up") < shown.index("p = ")
        assert "most clearly along time" in shown
    assert "between components 2 and 3 under" in words(echo(z).sbss.fit().diagnose())


def test_residuals_count_only_beyond_chance():
    diagnosis = echo(sources(0)).sbss.fit().diagnose()
    assert diagnosis.agreement.min() > 0.99
    assert 0.1 < abs(diagnosis.residual).max() < 0.2
    assert "Components 2 and 3 hold up roughly" in words(diagnosis)
    by_chance = replace(diagnosis._checks, uncorrelated=0.2)
    assert "Components 1 to 3 hold up:" in as_text(diagnosis._result, by_chance)


def test_the_middle_of_an_axis_is_compared_with_its_ends():
    z = sources(0, shape=(18, 12), n_times=100)
    # No pair joins the middle to an end.
    ds = turned(z, abs(z["y"] - 8.5) < 3, 0.7).where((z["y"] != 5) & (z["y"] != 12))
    model = ds.sbss.fit(kernels=[Shift(1), Lag(1)])
    diagnosis, middle = model.diagnose(), ds.isel(y=slice(6, 12))
    own = middle.sbss.fit(kernels=model.kernels).latent.rename(component="own")
    expected = abs(xr.corr(model.transform(middle), own, ["time", "y", "x"])).max("own")
    assert_close(diagnosis.agreement.sel(split="y, middle"), expected, 1e-6)
    assert (
        diagnosis.agreement.sel(split=["y, first half", "y, second half"]).min() > 0.99
    )
    assert "along y, between the middle and the ends" in words(diagnosis)
    assert "model.by(groups)" in words(diagnosis)
    assert "model.by" not in words(z.sbss.fit().diagnose())


def test_one_cut_is_enough_if_it_moves_a_firm_component():
    diagnosis = sources(0).sbss.fit().diagnose()
    pvalues = np.append(0.03, np.ones(len(diagnosis._checks.cuts) - 1))
    for split, least, told in (0, 0.98, True), (0, 0.995, False), (2, 0.98, False):
        agreement = np.ones(diagnosis.agreement.shape)
        agreement[split, 0] = least
        checks = replace(diagnosis._checks, same_mixture=pvalues, agreement=agreement)
        assert ("model.by" in as_text(diagnosis._result, checks)) == told


def test_one_map_cannot_tell_correlations_in_regions_from_chance():
    assert "in regions: too few times" in words(
        sources(0, shape=(48, 48)).sbss.fit().diagnose()
    )


def test_opposite_quadrants_are_compared():
    z = sources(0)
    diagnosis = turned(z, (z["x"] >= 7) ^ (z["y"] >= 7), 0.8).sbss.fit().diagnose()
    least = diagnosis.agreement.min("component")
    assert_close(least[-2:], [np.cos(0.4)] * 2, 0.03)
    assert least[:-2].min() > 0.98
    assert "along y and x, between quadrants" in words(diagnosis)


@pytest.mark.usefixtures("figures")
def test_correlations_within_regions_are_measured_and_mapped():
    z = sources(0, shape=(16, 16), n_times=96)
    # Squares of 2 by 2 cells alternate, so every half and third holds both mixtures.
    ds = z.assign(v2=z["v2"] + z["v1"] * ((z["x"] // 2 + z["y"] // 2) % 2 - 0.5))
    model = ds.sbss.fit(kernels=[Lag(1), Lag(2)])
    diagnosis = model.diagnose()
    assert diagnosis.agreement.min() > 0.99
    assert "Components 1 and 2 hold up roughly" in words(diagnosis)
    assert "model.local()" in words(diagnosis)

    # (component, row, column, period, sample)
    blocks = model.latent.values.reshape(3, 16, 6, 8, 2, 8, 2).transpose(
        0, 3, 5, 1, 2, 4, 6
    )
    blocks = blocks.reshape(3, 8, 8, 16, -1)

    def correlations(weights):
        a, b = (
            x - np.average(x.mean(-1), -1, weights)[..., None, None] for x in blocks[:2]
        )
        ab, aa, bb = (x.sum(-1) @ weights for x in (a * b, a * a, b * b))
        return ab / np.sqrt(aa * bb)

    r = correlations(np.ones(16))
    assert_close(cells(diagnosis.plot(), 2), np.kron(r, np.ones((2, 2))))
    effects = [
        (correlations(1 + x) - correlations(1 - x)) / 2e-5 for x in 1e-5 * np.eye(16)
    ]
    variances = 16 * np.var(effects, axis=0, ddof=1)
    assert_close(
        diagnosis._checks.regional.typical[0, 1],
        np.sqrt(np.mean(r**2 - variances)),
        1e-6,
    )


def test_multiscale_is_not_condemned_for_the_correlation_that_it_allows():
    fields = [Matern(0.5, 1), WhiteNoise(), Matern(4, 4)]
    where = {"shape": (20, 20), "n_times": 100, "autocorrelation": [0.5, 0, 0.9]}
    z = simulate.fields(fields, mixing=np.eye(3), rng=0, **where)
    a, b = z["v1"] + 0.7 * z["v3"], z["v2"] + 0.7 * z["v3"]
    model = xr.Dataset({"t": a + 0.6 * b, "u": 0.5 * a - b}).sbss.fit(
        method="multiscale"
    )
    assert xsbss.mdi(model.unmixing.values, [[1, 0.6], [0.5, -1]]) < 0.05
    diagnosis = model.diagnose()
    assert abs(diagnosis.residual).max() > 0.2
    assert diagnosis.pvalue_uncorrelated < 0.05
    for shown in model, diagnosis:
        assert "Components 1 and 2 hold up:" in words(shown)


def test_names_stay_text():
    name = '<b title="x">$\\x$ &'
    model = sources(0).rename(x=name).sbss.fit(space=["y", name])
    diagnosis = model.diagnose()
    tree = ElementTree.fromstring(diagnosis._repr_html_())
    assert f"{name}, first half" in "".join(tree.itertext())
    figure = diagnosis.plot()
    figure.canvas.draw()
    plt.close(figure)


def test_the_plot_shows_the_values():
    diagnosis = echo(sources(0)).sbss.fit().diagnose()
    figure, axes = plt.subplots(1, 2)
    assert diagnosis.plot(ax=axes) is figure
    residual, agreement = (ax.images[0].get_array() for ax in axes)
    assert_close(np.abs(residual.filled(0)), abs(diagnosis.residual).max("kernel"))
    assert_close(agreement, diagnosis.agreement)
    plt.close(figure)


@pytest.mark.parametrize("block", [None, 4, {"time": 3}], ids=str)
@pytest.mark.parametrize("method", ["sobi", "adaptive", "multiscale"])
def test_any_chunks_give_the_same_in_one_pass(block, method):
    ds = sources(0, shape=(8, 9), n_times=48)
    model = ds.where(ds["x"] + ds["y"] > 2).sbss.fit(method=method)
    expected = model.diagnose(block=block)
    lazy, reads = counting_reads(ds, {"time": 17, "x": 5})
    with tiny_chunks(tile=6000, piece=1000):
        found = model.with_data(lazy.where(ds["x"] + ds["y"] > 2)).diagnose(block=block)
    assert len(reads) == len(set(reads)) == 18
    assert found.block == expected.block
    for name in "agreement", "residual", "pvalue_same_mixture", "pvalue_uncorrelated":
        assert_close(getattr(found, name), getattr(expected, name), 1e-6)


def test_members_and_scattered_sites_have_halves():
    runs = xr.concat([sources(0), turned(sources(1), 1)], "run")
    diagnosis = runs.sbss.fit(pool="run").diagnose()
    assert diagnosis.pvalue_same_mixture < 1e-6
    assert "along pool" in words(diagnosis)
    z = sources(0, sites=np.random.default_rng(0).uniform(0, 20, (100, 2)), n_times=200)
    diagnosis = turned(z, z["y"] > 10).sbss.fit().diagnose()
    assert diagnosis.pvalue_same_mixture < 1e-6
    assert diagnosis.agreement.min("component").idxmin().item().startswith("y")


def test_what_cannot_be_checked_is_said():
    z = sources(0)
    diagnosis = z.where(z["x"] < 7).sbss.fit(kernels=[Ring(0, 1)]).diagnose()
    assert np.isnan(diagnosis.pvalue_uncorrelated)
    assert "nothing is left to test with one kernel" in words(diagnosis)
    assert "one half of x" in words(diagnosis)
    assert diagnosis.agreement.sizes["split"] == 12
    diagnosis = (
        z.assign(v3=z["v3"].where(z["time"] < 50, z["v1"])).sbss.fit().diagnose()
    )
    assert diagnosis.agreement.sel(split="time, second half").isnull().all()
    assert "could not be separated" in words(diagnosis)
    with pytest.warns(UserWarning, match="too few blocks for reliable p-values"):
        diagnosis = z.sbss.fit().diagnose(block={"time": 50})
    assert diagnosis.block["time"] == 50


def test_a_loaded_model_needs_its_own_data():
    ds = sources(0)
    model = ds.sbss.fit(anomalies="mean")
    loaded = xsbss.load(model.to_dataset())
    with pytest.raises(ValueError, match="with_data"):
        loaded.diagnose()
    with pytest.raises(ValueError, match="not the data"):
        loaded.with_data(sources(1)).diagnose()
    assert repr(loaded.with_data(ds).diagnose()) == repr(model.diagnose())


def test_models_are_compared_on_the_first_ones_data():
    ds, other = (random_dataset({"time": 30, "x": 20}, p=4, seed=s) for s in (0, 1))
    model = xsbss.load(ds.sbss.fit().to_dataset())
    second = (ds + 0.3 * other)[["v2", "v0", "v3", "v1"]].sbss.fit(scatter="difference")
    found = model.compare(second)
    assert list(found) == ["match", "correlation"]
    assert sorted(found["match"].values) == [1, 2, 3, 4]
    theirs = second.transform(ds).sel(component=found["match"].values)
    theirs = theirs.assign_coords(component=found["component"].values)
    expected = xr.corr(model.transform(ds), theirs, ["time", "x"])
    assert_close(found["correlation"] * found["sign"], expected)
    best = abs(
        xr.corr(
            model.transform(ds),
            second.transform(ds).rename(component="other"),
            ["time", "x"],
        )
    )
    assert found["match"][0] == best[0].idxmax()
    assert_close(model.compare(model)["correlation"], np.ones(4))


def test_ranks_may_differ():
    z = sources(0)
    ds = z.assign(v3=z["v1"] + z["v2"] + 1e-3 * z["v3"])
    full, two = ds.sbss.fit(), ds.sbss.fit(rank=2)
    assert two.compare(full)["match"].values.tolist() == [1, 2]
    correlation = full.compare(two)["correlation"].values
    assert correlation[:2].min() > 0.999
    assert correlation[2] < 0.05


def test_unlike_models_are_not_compared():
    ds = sources(0)
    ds["v1"].attrs["units"] = "Pa"
    model = ds.sbss.fit()
    with pytest.raises(ValueError, match="only one has 'v3'"):
        model.compare(ds[["v1", "v2"]].sbss.fit())
    with pytest.raises(ValueError, match=r"hPa.*Pa"):
        model.compare(ds.assign(v1=ds["v1"].assign_attrs(units="hPa")).sbss.fit())
    with pytest.raises(TypeError, match="another model, not Dataset"):
        model.compare(ds)
