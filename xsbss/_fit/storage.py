"""Converting a ``FitResult`` to the flat Dataset of a model file, and back.

docs/file-format.md describes the format.
"""

import re
from dataclasses import asdict, fields
from typing import Any, cast

import numpy as np
import xarray as xr

from xsbss._cf.labels import without_storage
from xsbss._cf.options import DataOptions
from xsbss._cf.time.durations import units_lasting
from xsbss._cf.values.features import Features, Original
from xsbss._fit.result import PAIRS, RESULTS, FitResult, Record, Settings, SlowShares
from xsbss._inference.crosstalk import Crosstalk
from xsbss._inference.inputs import NullModel
from xsbss._kernels.base import Timing
from xsbss._kernels.parse import parse_kernel
from xsbss._kernels.temporal import seconds_in
from xsbss._methods.options import MethodOptions
from xsbss._methods.solution import Solution
from xsbss._methods.table import method_for
from xsbss._results import stored_baseline
from xsbss._results.model_file import FileFormat
from xsbss._results.stored_values import (
    as_name,
    embed,
    extract,
    in_stored_order,
    metadata_of,
    seal,
    verify,
)
from xsbss._typing import Floats

#: The attribute that marks a model file and holds its format version; and the newest
#: version that can be read.
VERSION, FORMAT_VERSION = "xsbss_format_version", 3

#: The name of the placeholder that a loaded model has in ``DataOptions.weights``, if
#: its weights vary in time and so were not stored.
_UNSTORED = "xsbss: weights that were not stored"

#: The stored variables that make up a ``Solution``, in the order of its fields.
_SOLUTION = "unmixing", "center", "covariance", "diagonalised", "noise_eigenvalues"
#: The dimensions of each stored variable that has a fixed name.
_DIMS = {name: dims for name, (dims, _) in RESULTS.items()} | {
    "covariance": ("variable", "variable_other"),
    "diagonalised": ("kernel", "component", "component_other"),
    "noise_eigenvalues": ("kernel",),
    "crosstalk": PAIRS,
    **{dim: (dim,) for dim in ("variable", "component", "kernel")},
}
#: The descriptions of the stored variables that are no results of a model.
_LONG_NAMES = {
    "covariance": "covariance of the variables",
    "diagonalised": "local covariance of the components",
    "noise_eigenvalues": "pseudo-eigenvalue of white noise",
    **dict.fromkeys(PAIRS, "component, strongest first"),
    **dict.fromkeys(("variable", "variable_other"), "variable"),
    "kernel": "kernel",
}


def is_unstored(weights: object) -> bool:
    """Whether ``weights`` is the placeholder for weights that the model file left out."""
    return isinstance(weights, xr.DataArray) and weights.name == _UNSTORED


def to_dataset(result: FitResult) -> xr.Dataset:
    """Convert a fit's result to the Dataset that a model file holds."""
    solution, options = result.solution, result.settings.data
    ds = xr.Dataset({name: result.labelled(name) for name in RESULTS})
    # The levels of ``stack=`` are embedded below, so that no user's name clashes with
    # ours.
    ds = ds.reset_coords(drop=True)
    noise = solution.noise + np.zeros(len(result.settings.matrices))
    added = solution.covariance, solution.diagonalised, noise
    for name, values in zip(_SOLUTION[2:], added, strict=True):
        ds[name] = _DIMS[name], values.copy()
    for dim in "variable", "component":
        ds.coords[f"{dim}_other"] = f"{dim}_other", ds[dim].values
    if result.crosstalk is not None:
        ds["crosstalk"] = result.labelled_crosstalk()

    for name, long_name in _LONG_NAMES.items():
        ds.variables[name].attrs["long_name"] = long_name

    embedded = {"stack": xr.Dataset(coords=result.features.levels)}
    plain = {f.name: getattr(options, f.name) for f in fields(options)}
    # In the format, the options end with the baseline's grouping and then the weights.
    plain["anomalies"] = None if result.anomalies is None else result.anomalies.by
    plain["weights"], baseline = plain.pop("weights"), None
    if result.climatology is not None:
        parts, baseline = stored_baseline.laid_out(result.climatology, result.features)
        embedded |= parts
    if isinstance(options.weights, xr.DataArray):
        plain["weights"] = "given"
        if (
            not is_unstored(options.weights)
            and result.record.time not in options.weights.dims
        ):
            weights = options.weights.variable.compute()
            indexes = {
                d: options.weights[d].variable
                for d in options.weights.indexes
                if d in weights.dims and options.weights.indexes[d].nlevels == 1
            }
            embedded["weights"] = xr.Dataset({"_weights": weights}, indexes)
    # Format 3 only adds this setting. A model that does not need it keeps to format 2,
    # which older releases can read.
    settings, version = asdict(result.settings.method.options), FORMAT_VERSION
    if not result.settings.method.options.uses_incomplete:
        del settings["incomplete"]
        version = 2
    metadata = {
        "options": plain,
        "settings": settings,
        "kernels": [repr(kernel) for kernel in result.settings.kernels],
        "matrices": result.settings.matrices,
        "variables": [asdict(original) for original in result.features.originals],
        "embedded": {name: embed(ds, name, part) for name, part in embedded.items()},
        "baseline": baseline,
        "time_units": result.climatology and result.climatology.columns.units,
        "time": result.record.time,
        "timing": result.record.timing,
        "detected": result.record.detected,
        "null_variances": result.null_model.variances,
        "map_share": result.slow_shares.mean_map,
        "trend_shares": result.slow_shares.trends,
        "maybe_centred": result.null_model.maybe_centred,
        "step_from_data": result.record.step_from_data,
        "variance_factors": result.null_model.factors,
        "structured": result.crosstalk and result.crosstalk.structured,
    }
    ds.attrs = {
        "title": "xsbss model",
        VERSION: version,
        "method": result.settings.method.options.method,
        "n_samples": result.record.n_samples,
    }
    seal(ds, metadata, counts=["n_samples"])
    return ds


def _listed(ds: xr.Dataset, metadata: dict[str, Any], features: Features) -> xr.Dataset:
    """Load and decode the variables that the format lists, and leave out any others.

    Dimensions and labels are put in the format's order, whatever order the file has.
    """
    dims = {name: along for name, along in _DIMS.items() if name in ds.variables}
    ds = in_stored_order(ds, metadata["embedded"].values(), dims)
    labels: dict[str, list[Any]] = {
        "variable": list(features.labels),
        "component": list(range(1, ds.sizes["component"] + 1)),
    }
    if "matrices" in metadata:
        labels["kernel"] = metadata["matrices"]
    elif set(ds["kernel"].values.tolist()) <= set(metadata["kernels"]):
        # Older files do not list the matrices, but most have one for each kernel.
        labels["kernel"] = metadata["kernels"]
    for dim, wanted in labels.items():
        # Older files have no labels along "<dim>_other", and keep it in order.
        for name in {dim, f"{dim}_other"} & set(ds.dims):
            found = ds[name].values.tolist() if name in ds.variables else wanted
            if sorted(found) != sorted(wanted) or len(found) != ds.sizes[name]:
                raise ValueError(f"the labels along {name} are not {wanted}")
            if found != wanted:
                ds = ds.isel({name: [found.index(label) for label in wanted]})
    return ds.compute()


def _verify(ds: xr.Dataset) -> None:
    """Raise if a checksum is wrong, a metadata key is lost, or a matrix is not finite."""
    verify(ds, counts=["n_samples"])
    if bad := [
        name
        for name in (*_SOLUTION, "crosstalk")
        if name in ds and not np.isfinite(ds[name]).all()
    ]:
        raise ValueError(f"{bad[0]} is not finite")


def _features(ds: xr.Dataset, metadata: dict[str, Any]) -> Features:
    """Restore the fitted variables' names, attributes and stacked levels."""
    index = metadata["embedded"]["stack"]
    stack = extract(
        xr.decode_cf(ds[[x["stored"] for x in index]], decode_coords=False), index
    )
    levels = {
        d: stack.variables[d] for d in as_name(metadata["options"]["stack"] or [])
    }
    return Features(tuple(map(restored_original, metadata["variables"])), levels)


def restored_original(entry: dict[str, Any]) -> Original:
    """Rebuild an ``Original`` from its fields, as they were stored."""
    name, dims = as_name(entry["name"]), as_name(entry["dims"])
    attrs = without_storage(name, xr.Variable((), 0, entry["attrs"]))
    # An older model has no "trust", and goes on ignoring valid ranges as its fit did.
    return Original(name, dims, attrs, entry.get("trust", "none"))


def from_dataset(ds: xr.Dataset) -> FitResult:
    """Restore a fit's result from a stored Dataset, in this format or an older one.

    A damaged Dataset may raise any kind of error, which ``model_file.read`` reports.
    """
    metadata = metadata_of(ds)
    features, climatology = _features(ds, metadata), None
    _verify(ds := _listed(ds, metadata, features))
    if ds.attrs[VERSION] == 1:
        ds, metadata = _from_format_1(ds, metadata)
    embedded = {name: extract(ds, x) for name, x in metadata["embedded"].items()}
    plain = {key: as_name(value) for key, value in metadata["options"].items()}
    if plain["weights"] == "given":
        stored = embedded.get("weights")
        plain["weights"] = (
            stored["_weights"].rename(None)
            if stored
            else xr.DataArray(np.nan, name=_UNSTORED)
        )
    options = DataOptions.of(**{f.name: plain[f.name] for f in fields(DataOptions)})
    if metadata["baseline"] is not None:
        entries = metadata["baseline"] | {"units": _time_units(metadata)}
        climatology = stored_baseline.restored(embedded, entries, features)

    kernels = tuple(parse_kernel(text, stored=True) for text in metadata["kernels"])
    if len(metadata["null_variances"]) != len(kernels):
        raise ValueError("the kernels do not match their variances")
    return FitResult(
        solution=Solution(*(np.array(ds[name], dtype=float) for name in _SOLUTION)),
        features=features,
        climatology=climatology,
        settings=Settings(
            data=options,
            method=method_for(MethodOptions(**metadata["settings"])),
            kernels=kernels,
            matrices=tuple(ds["kernel"].values.tolist()),
        ),
        record=Record(
            n_samples=int(ds.attrs["n_samples"]),
            time=as_name(metadata["time"]),
            timing=metadata["timing"] and Timing(*metadata["timing"]),
            step_from_data=metadata.get("step_from_data", False),
            detected=metadata["detected"],
        ),
        null_model=NullModel(
            variances=metadata["null_variances"],
            factors=_factors(metadata, (ds.sizes["component"], len(kernels))),
            maybe_centred=metadata["maybe_centred"],
        ),
        slow_shares=SlowShares(metadata["map_share"], metadata["trend_shares"]),
        crosstalk=_crosstalk(ds, metadata),
    )


FORMAT = FileFormat(VERSION, FORMAT_VERSION, from_dataset)


def _time_units(metadata: dict[str, Any]) -> str | None:
    """Return the units of the trend's times. Older files show them by the time step."""
    if "time_units" in metadata:
        return cast(str | None, metadata["time_units"])
    seconds, step = (metadata["timing"] or [None])[0], metadata["baseline"].get("step")
    known = seconds and step and not metadata.get("step_from_data")
    return units_lasting(seconds / step) if known else None


def _factors(metadata: dict[str, Any], shape: tuple[int, int]) -> Floats | None:
    factors = metadata.get("variance_factors")
    return None if factors is None else np.reshape(factors, shape)


def _crosstalk(ds: xr.Dataset, metadata: dict[str, Any]) -> Crosstalk | None:
    if (structured := metadata.get("structured")) is None:
        return None
    shares = np.array(ds["crosstalk"], dtype=float)
    return Crosstalk(shares, np.reshape(structured, len(shares)))


def _from_format_1(
    ds: xr.Dataset, metadata: dict[str, Any]
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Upgrade the Dataset and the metadata of format 1 to format 2.

    The added values keep the model's order of components, and the way that it reads
    times.
    """
    by, timing = metadata["options"]["anomalies"], _timing(metadata["detected"]["time"])
    baseline = by and {"by": by, "dim": metadata["time"], "name": metadata["clock"]}
    added = {"baseline": baseline, "timing": timing, "trend_shares": None}
    noise = "kernel", np.zeros(ds.sizes["kernel"])
    return ds.assign(noise_eigenvalues=noise), metadata | added


def _timing(words: str) -> Timing | None:
    """Parse the timing from a summary line such as "time: 9, step 6h, 2 skipped".

    Format 1 stores it in no other form. The result is None if the step is not exact
    there.
    """
    found = re.fullmatch(r"(?s).*: (\d+), step (.+?)(?:, (\d+) skipped)?", words)
    count, step, skipped = found.groups("0") if found else ("1", "", "0")
    if re.fullmatch(r"0s|\d+\.\d{7,}s", step):  # The text has a rounded step.
        return None
    fixed = re.fullmatch(r"[\d.]+(D|h|min|s)", step)
    return Timing(seconds_in(step) if fixed else None, int(count) + int(skipped) - 1)
