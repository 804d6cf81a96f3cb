"""Reading the remedies in a message, and doing as they say."""

import ast
import inspect
import operator
import re
import warnings

import xarray as xr

import xsbss

ARGUMENTS = list(inspect.signature(xr.Dataset().sbss.fit).parameters)
START = re.compile(rf"\b(ds[.\[]|({'|'.join(ARGUMENTS)})=(?=[^\s,.;)]))")
JOINED = re.compile(r",? and (pass )?")
COMPARISONS = {
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
}


def statement_at(text):
    """Return the longest call, or assignment, that a text starts with; and its length."""
    for end in range(len(text), 0, -1):
        if re.match(r"[\w'\")\]}]($|[\s,.;:])", text[end - 1 : end + 1]):
            try:
                (node,) = ast.parse(text[:end]).body
            except (SyntaxError, ValueError):
                continue
            words = ast.BoolOp | ast.IfExp | ast.Compare | ast.Attribute
            unbracketed = isinstance(node.value, ast.Tuple) and "=(" not in text[:end]
            if not (isinstance(node.value, words) or unbracketed or ". " in text[:end]):
                return node, end
    raise AssertionError(f"No code in {text!r}")


def remedies(message):
    """Return each remedy that is spelt out, as a list of steps."""
    found, at = [], 0
    while match := START.search(message, at):
        node, length = statement_at(message[match.start() :])
        if not (found and JOINED.fullmatch(message[at : match.start()])):
            found.append([])
        found[-1].append(node)
        at = match.start() + length
    return found


def value(node, ds):
    match node:
        case ast.Name(id=name):
            return {"ds": ds, "abs": abs, "slice": slice, "Anomalies": xsbss.Anomalies}[
                name
            ]
        case ast.Attribute():
            return getattr(value(node.value, ds), node.attr)
        case ast.Subscript():
            return value(node.value, ds)[value(node.slice, ds)]
        case ast.Call():
            keywords = {x.arg: value(x.value, ds) for x in node.keywords}
            return value(node.func, ds)(*(value(x, ds) for x in node.args), **keywords)
        case ast.Compare(ops=[kind], comparators=[other]):
            return COMPARISONS[type(kind)](value(node.left, ds), value(other, ds))
        case ast.Dict():
            pairs = zip(node.keys, node.values, strict=True)
            return {value(key, ds): value(item, ds) for key, item in pairs}
    return ast.literal_eval(node)


def followed(steps, ds, arguments):
    for step in steps:
        result = value(step.value, ds)
        match step:
            case ast.Assign(targets=[ast.Name(id=name)]):
                arguments = arguments | {name: result}
            case ast.Assign(targets=[ast.Subscript(slice=name)]):
                ds = ds.assign({value(name, ds): result})
            case _:
                ds = result
    return ds, arguments


def attempt(ds, arguments):
    """Return a model, or the refusal's text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            return ds.sbss.fit(**arguments)
        except ValueError as error:
            return str(error)


def outcomes(ds, arguments, message, seen=()):
    """Follow every remedy, and then those of any further refusal. Yield the models."""
    for steps in remedies(message):
        new_ds, new_arguments = followed(steps, ds, arguments)
        if new_ds is ds and repr(new_arguments) == repr(arguments):
            continue  # The message only quotes what was passed.
        outcome = attempt(new_ds, new_arguments)
        assert outcome != message, f"{ast.unparse(steps)} changes nothing: {message}"
        if not isinstance(outcome, str):
            yield outcome
        elif outcome not in seen and len(seen) < 4:
            yield from outcomes(new_ds, new_arguments, outcome, (*seen, message))


def advised(ds, **arguments):
    """Return the model that the first working remedies lead to."""
    outcome = attempt(ds, arguments)
    return (
        next(outcomes(ds, arguments, outcome)) if isinstance(outcome, str) else outcome
    )
