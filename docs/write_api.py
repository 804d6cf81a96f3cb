"""Write api.md from the docstrings: python docs/write_api.py

It is plain Markdown, so that it can be read on a git host too.
"""

import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

import xarray as xr

import xsbss
from xsbss._diagnosis import Diagnosis
from xsbss._fit.inference import BootstrapResult, SignalEstimate, SignalTestResult
from xsbss._local_mixtures import LocalMixtures
from xsbss._mode_set import Modes
from xsbss._plot.modes import ModePlotter
from xsbss._plot.plotter import Plotter
from xsbss._prediction.result import Prediction

PAGE = Path(__file__).with_name("api.md")
INTRO = """\
# API

<!-- Written by write_api.py. Edit the docstrings, and run that. -->

Everything public is on this page, and programs written against it keep working in later \
releases. Modules whose names start with an underscore are private. So are the classes of \
what methods return: use their attributes, but do not import or construct them.
"""
KERNELS = [
    "Shift",
    "Ring",
    "Ball",
    "Gauss",
    "Lag",
    "LagRing",
    "LagBall",
    "LagGauss",
    "Custom",
]


def prose(text):
    text = re.sub(r":\w+:`~?([^`]+)`", r"`\1`", text).replace("``", "`")
    return re.sub(r"\s*\n\s*", " ", text.strip())


def block(text):
    """Convert one paragraph of a NumPy docstring."""
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    if not re.match(r".*\n    \S|[\w, ]+ : ", text):
        return prose(text)
    items = []
    for head, body in re.findall(r"^(\S.*)((?:\n .*)*)", text, re.MULTILINE):
        name, _, kind = head.partition(" : ")
        kind, body = f" ({prose(kind)})" * bool(kind), f": {prose(body)}" * bool(body)
        items.append(f"- `{name}`{kind}{body}")
    return "\n".join(items)


def described(thing):
    text = re.sub(r"^Examples\n-+\n", "", inspect.getdoc(thing), flags=re.MULTILINE)
    text = re.sub(r"^(\w+)\n-{3,}\n", r"**\1**\n\n", text, flags=re.MULTILINE)
    return [block(x) for x in text.split("\n\n")]


def entry(name, thing, *, called=True):
    parts = [f"### `{name}`"]
    if called and callable(thing):
        signature = inspect.signature(thing)
        own = [x for x in signature.parameters.values() if x.name != "self"]
        bare = inspect.Signature([x.replace(annotation=x.empty) for x in own])
        call = textwrap.fill(f"{name}{bare}", 84, subsequent_indent="    ")
        parts.append(f"```python\n{call}\n```")
    return parts + described(thing)


def members(name, cls):
    kinds = property | cached_property
    return [
        part
        for own, member in vars(cls).items()
        if own[0] != "_" and (inspect.isfunction(member) or isinstance(member, kinds))
        for part in entry(f"{name}.{own}", member)
    ]


def named(module, names):
    return [
        part
        for name in names
        for part in entry(f"{module.__name__}.{name}", getattr(module, name))
    ]


def page():
    parts = ["## Fitting", *members("ds.sbss", xr.Dataset.sbss)]
    parts += [*members("da.sbss", xr.DataArray.sbss), *named(xsbss, ["Anomalies"])]
    parts += ["## The model", *entry("xsbss.Model", xsbss.Model, called=False)]
    parts += [*members("model", xsbss.Model), *named(xsbss, ["load"])]
    parts += ["## Plots", *described(Plotter), *members("model.plot", Plotter)]
    parts += [
        "## Local mixtures",
        *described(LocalMixtures),
        *members("mixtures", LocalMixtures),
    ]
    parts += ["## Modes", *described(Modes), *members("modes", Modes)]
    parts += [
        "## Plots of modes",
        *described(ModePlotter),
        *members("modes.plot", ModePlotter),
    ]
    parts += ["## Kernels", *named(xsbss, KERNELS), "## What methods return"]
    for cls in Diagnosis, SignalTestResult, SignalEstimate, BootstrapResult, Prediction:
        parts += [*entry(cls.__name__, cls, called=False), *members(cls.__name__, cls)]
    parts += ["## Accuracy", *named(xsbss, ["mdi", "asymptotic_covariance"])]
    parts += ["## Data", *named(xsbss.tutorial, xsbss.tutorial.__all__)]
    parts += named(xsbss.simulate, xsbss.simulate.__all__)
    return INTRO + "\n" + "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
