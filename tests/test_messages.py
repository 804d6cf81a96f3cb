"""A message keeps its remedy as data, and the command spells that as options."""

import ast
import pickle
import re
import string
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xsbss
from xsbss import Anomalies
from xsbss._cf.options import DataOptions
from xsbss._checks import call
from xsbss._cli import main
from xsbss._cli.messages import as_option, for_shell, message_of
from xsbss._messages import Argument, Message, joined
from xsbss._methods.options import MethodOptions

PACKAGE = Path(xsbss.__file__).parent
ARGUMENTS = {"kernels", "anomalies", "n", "where"}
ARGUMENTS |= {x.name for x in fields(DataOptions) + fields(MethodOptions)}


@pytest.mark.parametrize(
    ("argument", "option"),
    [
        (Argument("kernels"), "--kernel"),
        (Argument("pool", "member"), "--pool member"),
        (Argument("periodic", ()), "--periodic none"),
        (
            Argument("variables", ["sea level", "it's"]),
            """--variables 'sea level,it'"'"'s'""",
        ),
        (Argument("variables", ["a[0]", "b(1)"]), "--variables 'a[0],b(1)'"),
        (Argument("block", {"time": 12, "x": 2.5}), "--block time=12,x=2.5"),
        (
            Argument("anomalies", Anomalies("hour", harmonics=2, trend=True)),
            "--anomalies hour --harmonics 2 --detrend",
        ),
        (
            Argument("anomalies", Anomalies(period=slice(None, "1991-03-15 06"))),
            "--anomalies mean --period '/1991-03-15 06'",
        ),
    ],
)
def test_an_argument_becomes_an_option(argument, option):
    assert as_option(argument) == option


def test_arguments_survive_being_combined_and_sent():
    first, second = Message("{pool=dims}", dims=["a", "b"]), Message("{time=False}")
    whole = "Pass " + joined(" or ", [first, second]) + Message(", {rank=}") * True
    whole = Message("{told}{none}.", told=whole, none=second * False)
    assert whole == "Pass pool=['a', 'b'] or time=False, rank=."
    sent = message_of(pickle.loads(pickle.dumps(ValueError(whole))))
    assert for_shell(sent) == "Pass --pool a,b or --time none, --rank."


def test_names_and_python_that_look_like_arguments_stay_as_they_are():
    message = Message(
        "{name!r}: {code}.", name="rank=2 {ds}", code=call("isel", "time", 0)
    )
    assert for_shell(message).startswith("'rank=2 {ds}': ds.isel(time=0). Here ds is")
    assert for_shell("Cannot read ds.nc, time=3.") == "Cannot read ds.nc, time=3."


def test_the_command_names_options_in_a_refusal(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 9, 3, 5))
    dims = "time", "level", "x"
    xr.Dataset({"time=1": (dims, values[0]), "b": (dims, values[1])}).to_netcdf(
        path := tmp_path / "data.nc"
    )
    told = CliRunner().invoke(main, ["fit", str(path), "--variables", "b,c"]).output
    assert "which --variables names. They have 'time=1', 'b'." in told


def trees(*folders):
    for folder in folders:
        for path in PACKAGE.glob(f"{folder}/**/*.py"):
            yield path.name, ast.parse(path.read_text(encoding="utf-8"))


def templates(tree):
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [node for node in calls if ast.unparse(node.func) == "Message"]


def test_every_template_has_its_values_and_names_real_arguments():
    checked = 0
    for name, tree in trees("."):
        for node in templates(tree):
            template, values = node.args[0].value, {x.arg: 1 for x in node.keywords}
            pieces = Message(template, **values).pieces
            assert {x.name for x in pieces if isinstance(x, Argument)} <= ARGUMENTS, (
                name
            )
            used = {
                x[1].split("=")[-1] for x in string.Formatter().parse(template) if x[1]
            }
            assert values.keys() <= used, (name, template)
            checked += 1
    assert checked > 100


def test_no_plain_text_of_a_fit_names_an_argument():
    mention = re.compile(rf"(?<![\w(])({'|'.join(ARGUMENTS)})=|(?<![\w./-])ds[.\[]")
    folders = "_geometry", "_engine", "_methods", "_inference", "_cf", "_anomalies"
    for name, tree in trees(*folders):
        exempt = {node.args[0] for node in templates(tree)}
        exempt |= {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in set(ast.walk(tree)) - exempt:
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert not mention.search(node.value), (name, node.value)
