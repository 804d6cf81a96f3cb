"""Read which values a variable declares to be missing, beyond those that xarray masks.

These are the values outside its valid range, and its codes: special values that stand
for missing data.
"""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xsbss._cf.bookkeeping import has_reserved_codes
from xsbss._typing import Array, Bools, Floats

#: Names of attributes that give a fill value, including those that xarray ignores.
NODATA = re.compile(r"(?i)_?(no_?data(_?val(ue)?)?|fill_?value|missing_?value)s?")

#: The attributes that give a valid range, and the ends that each sets (0 low, 1 high).
_LIMITS = {"valid_min": [0], "valid_max": [1], "valid_range": [0, 1]}

#: The NetCDF library's default fill values, which it leaves where nothing was written.
#: Bytes have none (NetCDF User's Guide, appendix A), and those of 64-bit integers
#: cannot be held exactly in a float.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FLOAT_FILL = 9.969209968386869e36

#: Keys of the encoding which show that a variable was not read from NetCDF.
_NOT_NETCDF = {"rasterio_dtype", "compressor", "compressors", "serializer"}


@dataclass(frozen=True)
class Packing:
    """How a decoded variable was stored: ``value = scale * stored + offset``."""

    dtype: np.dtype[Any]
    scale: float
    offset: float

    @classmethod
    def of(cls, variable: xr.Variable) -> Self:
        """Read the packing from a variable's encoding, which arithmetic and ``where`` drop."""
        encoding = variable.encoding
        dtype = np.dtype(encoding.get("dtype", variable.dtype))
        if dtype.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")
        scale, offset = (
            numbers(encoding.get(k)) for k in ("scale_factor", "add_offset")
        )
        return cls(dtype, (scale or [1.0])[0], (offset or [0.0])[0])

    @property
    def is_scaled(self) -> bool:
        """Whether the values differ from the stored ones."""
        return (self.scale, self.offset) != (1, 0)

    @property
    def slack(self) -> float:
        """The tolerance for unpacked values: half a step if scaled integers, else 0."""
        return abs(self.scale) / 2 if self.is_scaled and self.dtype.kind in "iu" else 0

    def unpacked(self, stored: float) -> float:
        """Convert a stored value to the variable's own units."""
        return self.scale * stored + self.offset

    def extent(self) -> tuple[float, float]:
        """Return the least and the greatest unpacked value that the stored type can hold.

        They are infinite unless the variable was stored as scaled integers.
        """
        if not self.slack:
            return -math.inf, math.inf
        limits = np.iinfo(self.dtype)
        low, high = sorted(map(self.unpacked, (limits.min, limits.max)))
        return low - self.slack, high + self.slack

    def read(self, given: object, *, is_code: bool = False) -> tuple[list[float], bool]:
        """Read an attribute that gives limits or, with ``is_code``, missing-value codes.

        Returns its values in the variable's own units, and whether they were given in
        packed units. CF (section 8.1) asks for packed units and the stored type, but
        many files give limits as floats in the variable's own units.
        """
        if not (values := numbers(given)):
            return [], False
        dtype, size = np.asarray(given).dtype, self.dtype.itemsize
        if self.dtype.kind == "u" and dtype == f"i{size}":
            values = [x % 256**size for x in values]
        if dtype.kind == "f" and self.slack:
            (low, high), limits = self.extent(), np.iinfo(self.dtype)
            storable = all(x % 1 == 0 and limits.min <= x <= limits.max for x in values)
            suited = all(abs(x - (low + high) / 2) <= high - low for x in values)
            if not storable or (suited and not is_code):
                return values, False
        return [self.unpacked(x) for x in values], True


def numbers(given: object) -> list[float]:
    """List the numbers in an attribute, which may be text; empty if it has none."""
    items = (
        re.split(r"[\s,;]+", given.strip("[]() ")) if isinstance(given, str) else given
    )
    try:
        values = np.asarray(items, dtype=float).ravel()
    except (TypeError, ValueError):
        return []
    return [float(x) for x in values if not np.isnan(x)]


@dataclass(frozen=True)
class Validity:
    """A decoded variable's valid range and missing-value codes, in its own units."""

    low: float
    high: float
    codes: tuple[float, ...]
    packing: Packing
    #: Whether the range may be in packed units whose scale is lost: its limits are
    #: integers of under 64 bits, but the values are unscaled floats. This happens
    #: because ``where`` and arithmetic keep the attributes, but drop the packing.
    orphaned: bool

    @classmethod
    def of(cls, name: Hashable, variable: xr.Variable) -> Self:
        """Read a variable's attributes and encoding."""
        packing, attrs = Packing.of(variable), variable.attrs
        named = [value for key, value in attrs.items() if NODATA.fullmatch(str(key))]
        if has_reserved_codes(name, variable):
            named.append(attrs["flag_values"])
        codes = [x for given in named for x in packing.read(given, is_code=True)[0]]
        codes += map(packing.unpacked, _default_fills(variable, packing))

        limits, orphaned = [-math.inf, math.inf], False
        for key, ends in _LIMITS.items():
            values, packed = packing.read(attrs.get(key))
            if len(values) == len(ends):
                for end, value in zip(ends, values, strict=True):
                    limits[1 - end if packed and packing.scale < 0 else end] = value
                given = np.asarray(attrs[key]).dtype
                orphaned = given.kind in "iu" and given.itemsize < 8
        orphaned &= packing.dtype.kind == "f" and not packing.is_scaled
        low, high = limits if limits[0] <= limits[1] else (-math.inf, math.inf)
        return cls(low, high, tuple(set(codes)), packing, orphaned)

    @property
    def has_range(self) -> bool:
        """Whether there is a least or a greatest valid value."""
        return (self.low, self.high) != (-math.inf, math.inf)

    def without_range(self) -> Self:
        """Return a copy that keeps the codes, but has no valid range."""
        return replace(self, low=-math.inf, high=math.inf)

    def outside(self, values: Array) -> tuple[Bools, Bools]:
        """Return masks of the values below the valid range, and of those above it."""
        slack, (least, greatest) = self.packing.slack, self.packing.extent()
        # NumPy compares Python floats in the values' own precision, which is the one in
        # which the limits were written.
        with np.errstate(over="ignore"):
            below, above = values < self.low - slack, values > self.high + slack
        # Concatenated files keep only the first file's packing. A value that this
        # packing cannot hold must come from another file, and is not masked.
        if slack:
            return below & (values >= least), above & (values <= greatest)
        return below, above

    def masked(self, values: Array) -> Array:
        """Replace codes and out-of-range values by NaN; without any, return the input."""
        invalid, slack = np.zeros((), dtype=bool), self.packing.slack
        if self.has_range:
            invalid = np.logical_or(*self.outside(values))
        with np.errstate(over="ignore"):
            for code in self.codes:
                # The default float fill may have been rounded or printed, so it needs a
                # tolerance. One quick maximum usually rules it out.
                if code == _DEFAULT_FLOAT_FILL:
                    if values.size and np.fmax.reduce(values, None) > 0.999999 * code:
                        invalid = invalid | (abs(values - code) < 1e-6 * code)
                else:
                    hit = abs(values - code) < slack if slack else values == code
                    invalid = invalid | hit
        return np.where(invalid, np.nan, values) if invalid.any() else values

    def undeclared(self, codes: Floats) -> Floats:
        """Unpack commonly used fill values, to see whether the data hold one undeclared.

        The result has the shape of ``codes``. It is NaN for a code that lies inside a
        valid range with an upper limit, since that value is declared to be data.
        """
        values = self.packing.scale * codes + self.packing.offset
        vouched = (self.low <= values) & (values <= self.high) & self.has_range
        return np.where(vouched & np.isfinite(self.high), np.nan, values)


def _default_fills(variable: xr.Variable, packing: Packing) -> list[float]:
    """List NetCDF's default fill value, as stored, if it applies to the variable."""
    encoding = variable.encoding
    if "dtype" not in encoding or _NOT_NETCDF & encoding.keys():
        return []
    if numbers(encoding.get("_FillValue")):
        return []
    if packing.dtype.kind == "f":
        return [_DEFAULT_FLOAT_FILL]
    fill = _DEFAULT_FILLS.get(packing.dtype.str[1:])
    return [] if fill is None or "_Unsigned" in encoding else [fill]
