"""Handle text variables: numbers that were read as text, and variable-width strings."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsbss._cf.attributes import matches
from xsbss._messages import Message
from xsbss._typing import Array

#: About how many entries of a variable are examined, at most.
_MOST = 100_000

_BLANK = r"|nan|none|<na>"
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
#: A looser pattern, which also takes detection limits ("<0.5") and decimal commas.
_NUMBER_OF_SORTS = r"[<>≤≥]? ?[-+]?[\d.,]+(e[-+]?\d+)?"
#: A censored value: one that is known only to lie beyond a limit of detection.
_CENSORED = r"[<>≤≥].*|n\.?d\.?|b\.?(d\.?l|l\.?d)\.?|b?lo[dq]|not detected|tr(ace)?"


def numbers_as_text(
    name: Hashable, variable: xr.Variable, *, only_if_odd: bool = False
) -> str:
    """Return advice on converting a text variable that mostly holds numbers, or else "".

    With ``only_if_odd``, advice is given only if some entries are not plain numbers.
    """
    if variable.dtype.kind not in "OUST" or not variable.ndim:
        return ""
    corner = (slice(round(_MOST ** (1 / variable.ndim))),) * variable.ndim
    items = variable[corner].values.ravel().tolist()
    texts = [x.decode("latin-1") if isinstance(x, bytes) else str(x) for x in items]
    texts = [x for x in texts if not matches(_BLANK, x)]
    numeric = sum(matches(_NUMBER_OF_SORTS, x) for x in texts)
    censored = [x for x in texts if matches(_CENSORED, x)]
    words = sum(not matches(_NUMBER_OF_SORTS, x) for x in censored)
    if not numeric or 2 * (numeric + words) <= len(texts):
        return ""
    if censored:
        return (
            f"It holds numbers, but also {len(censored):,} beyond a detection limit, such "
            f"as {censored[0]!r}. Replace each by a number on that side of its limit, "
            "such as half of a lower limit. Do not make them NaN: they would be filled "
            "like any gap, mostly on the wrong side."
        )
    if odd := [x for x in texts if not matches(_NUMBER, x)]:
        return (
            f"It holds mostly numbers, but also {odd[0]!r}. Replace such entries by "
            "numbers or NaN, as pandas.to_numeric(..., errors='coerce') does."
        )
    told = Message(
        "It holds only numbers; convert it with {ds}[{name!r}].astype(float).",
        name=name,
    )
    return "" if only_if_odd else told


def of_fixed_width(values: Array) -> Array:
    """Convert ``StringDType`` to fixed-width text, since NumPy 2.0 crashes on a deep copy."""
    return np.array(values.tolist(), dtype=str) if values.dtype.kind == "T" else values
