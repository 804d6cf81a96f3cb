"""The EOFs' series as a Dataset on the user's times, which the existing fit separates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsbss._anomalies.climatology import Climatology
from xsbss._cf.field import Field, read_field
from xsbss._cf.options import DataOptions
from xsbss._cf.time.timestamps import bounds_name
from xsbss._engine.running.progress import Progress
from xsbss._fit.data_step import with_step_of_data
from xsbss._fit.result import FitResult
from xsbss._fit.steps import FitOptions, fit_derived
from xsbss._kernels.base import Kernel
from xsbss._methods.table import method_for
from xsbss._modes import lags
from xsbss._results.labels import coords_on
from xsbss._typing import Bools, Floats

#: The series are so small that their passes need no bar.
_QUIET = Progress(False)


@dataclass(frozen=True, eq=False)
class SeriesFit:
    """The times of the EOFs' series, and the options with which they are separated."""

    #: One of the user's variables, as :func:`by_cells` arranges it.
    field: Field
    #: The coordinates of the times and of any replicates.
    frame: xr.Dataset
    #: ``(replicate, time)``: which maps have data. The series are NaN at the others.
    held: Bools
    #: The user's options.
    options: FitOptions

    @classmethod
    def of(
        cls,
        field: Field,
        climatology: Climatology | None,
        held: Bools,
        options: FitOptions,
    ) -> SeriesFit:
        """Take the coordinates of a variable's times, and any bounds."""
        ds, name = field.frame, field.layout.time_variable
        if climatology is not None:
            ds = climatology.columns.with_shifts(ds, field.values[0].sizes)
        ds = ds if name is None else ds.set_coords([name])
        frame = xr.Dataset(
            coords=coords_on(ds, (*field.layout.pool, field.layout.time))
        )
        # The bounds may be what shows the time step.
        if name is not None and (bounds := bounds_name(ds, name)) in ds.variables:
            frame.coords[bounds] = ds.variables[bounds].to_base_variable()
            frame.variables[name].attrs["bounds"] = bounds
        return cls(field, frame.compute(), held, options)

    def kernels(self) -> tuple[Kernel, ...]:
        """Return the user's kernels or the defaults; raise if they do not suit the times."""
        method = method_for(self.options.method)
        field = self._read(self.dataset(np.zeros((1, *self.held.shape))))
        lags.refuse_irregular(field.layout.time_variable, field.time_axis)
        if self.options.kernels is not None:
            kernels = method.given_kernels(self.options.kernels)
            lags.check_lags(kernels, field.timing)
            return kernels
        (zeros,) = field.source().values
        held = np.isfinite(zeros).any(axis=(0, 2))
        suited = lags.default_lags(np.sort(field.time_axis.steps)[held])
        return tuple(method.default_kernels(suited))

    def dataset(self, series: Floats) -> xr.Dataset:
        """Label series ``(eof, replicate, time)`` in time order, as a variable each."""
        layout, sizes = self.field.layout, self.field.values[0].sizes
        dims = *layout.pool, layout.time
        order = np.argsort(self.field.order[layout.time])
        values = np.where(self.held, series, np.nan)[..., order]
        values = values.reshape(-1, *(sizes[dim] for dim in dims))
        own = [dim for dim in sizes if dim in dims]
        return self.frame.assign(
            {
                f"EOF {i}": xr.Variable(dims, x).transpose(*own)
                for i, x in enumerate(values, 1)
            }
        )

    def fit(self, data: xr.Dataset, kernels: tuple[Kernel, ...]) -> FitResult:
        """Separate the series that :meth:`dataset` labelled."""
        options = replace(
            self.options,
            data=self._reading(data),
            anomalies=None,
            kernels=kernels,
            progress=_QUIET,
        )
        return fit_derived(self._read(data), options)

    def _reading(self, data: xr.Dataset) -> DataOptions:
        layout = self.field.layout
        time = layout.time if layout.time_variable is None else layout.time_variable
        return DataOptions(
            tuple(data), space=(), time=time, coords=(), pool=layout.pool
        )

    def _read(self, data: xr.Dataset) -> Field:
        """Read the series. As in a fit, the times with data may have a longer step."""
        field = read_field(data, self._reading(data))
        # A user's lags count the steps of the time axis, if it has any.
        if self.options.kernels is None or field.time_axis.irregular:
            return with_step_of_data(field, False, _QUIET) or field
        return field
