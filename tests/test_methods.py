"""The table of methods: what each declares is what works, and the rest is refused."""

import re
from pathlib import Path

import numpy as np
import pytest

import xsbss
from tests.helpers import random_dataset
from tests.reference import assert_close
from xsbss._methods.method import Method, Solved
from xsbss._methods.solution import Solution
from xsbss._methods.table import METHODS

OPTIONS = {
    "rank=": {"rank": 2},
    'scatter="difference"': {"scatter": "difference"},
    "robust=": {"robust": "winsor"},
}
INFERENCE = {
    "test_n_signals": lambda model: model.test_n_signals(1),
    "bootstrap": lambda model: model.bootstrap(block=3, n_resamples=20, rng=0),
}


@pytest.fixture
def ds():
    return random_dataset({"time": 12, "y": 9, "x": 9})


def arguments_of(label):
    if label in OPTIONS:
        return OPTIONS[label]
    needed = {"block": 3} if "block=" in METHODS[label].goes_with else {}
    return {"method": label} | needed


def the_manuals_table():
    text = (Path(__file__).parents[1] / "docs" / "remedies.md").read_text("utf-8")
    lines = re.findall(r"^\|(.*)\|$", text.split("## What goes together")[1], re.M)
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    columns = [cell.removeprefix("with ").strip("`") for cell in header[1:]]
    return [
        (label.strip('"') if "=" not in label else label, column, cell)
        for row in rows
        for label in re.findall("`(.*?)`", row[0])
        for column, cell in zip(columns, row[1:], strict=True)
        if cell
    ]


def test_the_manual_lists_every_method():
    assert {row for row, _, _ in the_manuals_table()} >= set(METHODS)


@pytest.mark.parametrize(("row", "column", "allowed"), the_manuals_table())
def test_a_combination_works_or_is_refused_as_the_manual_says(ds, row, column, allowed):
    def run():
        model = ds.sbss.fit(**arguments_of(row), **OPTIONS.get(column, {}))
        return INFERENCE[column](model) if column in INFERENCE else model

    if allowed == "no":
        with pytest.raises(ValueError, match=r"cannot be combined|is not valid"):
            run()
        return
    assert allowed == "yes"
    found = run()
    if column in OPTIONS:  # Neither of the two may override the other.
        for alone in [row] if row == "sobi" else [row, column]:
            other = ds.sbss.fit(**arguments_of(alone)).unmixing.values
            same_shape = other.shape == found.unmixing.shape
            assert not (same_shape and np.allclose(other, found.unmixing, atol=1e-4))


class Principal(Method):
    def solve(self, first):
        matrices = first.problem.scatter.matrices(first.sums)
        solution = Solution.whitened(first.sums.mean, *matrices, first.problem.rank)
        return Solved(solution, self.options)


def test_a_method_is_one_class_and_one_line(ds, monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "principal", Principal)
    ds.sbss.fit(method="principal").save(tmp_path / "model.nc")
    model = xsbss.load(tmp_path / "model.nc").with_data(ds)
    assert "principal, normalized scatter" in repr(model)
    shares = np.linalg.eigvalsh(ds.to_dataframe().corr()) / 3
    assert_close(np.sort(model.explained_variance_ratio), shares)
    for infer in INFERENCE.values():
        with pytest.raises(ValueError, match=r"not valid .* method='principal'"):
            infer(model)
    for option in *OPTIONS.values(), {"block": 3}:
        with pytest.raises(ValueError, match="combined with method='principal'"):
            ds.sbss.fit(method="principal", **option)
