"""The options of a fit, gathered in one object."""

from dataclasses import dataclass

from xsbss._anomalies.anomalies import Anomalies
from xsbss._cf.options import DataOptions
from xsbss._engine.execute import Progress
from xsbss._methods.options import Kernels, MethodOptions


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions:
    """The arguments of ``ds.sbss.fit``, grouped by the step that uses them."""

    #: How to read the Dataset.
    data: DataOptions
    #: The baseline to subtract, if any.
    anomalies: Anomalies | None
    #: How to separate the variables.
    method: MethodOptions
    #: The kernels as the user gave them, for the method to check; None for the defaults.
    kernels: Kernels | None
    progress: Progress
