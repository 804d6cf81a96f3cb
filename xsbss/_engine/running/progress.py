"""Progress bars."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

#: The delay before a bar that nobody asked for appears, so that short work shows none.
_SECONDS_BEFORE_BAR = 2.0


@dataclass(frozen=True)
class Progress:
    """Whether to show a progress bar, and how to label it."""

    #: None shows a bar only for long work, and only in a terminal or a notebook.
    show: bool | None
    label: str = "xsbss"

    def of(self, label: str) -> Progress:
        """Return a copy with the label of another stage of the work."""
        return Progress(self.show, label)

    @property
    def wanted(self) -> bool:
        """Whether a bar may appear."""
        if self.show is not None:
            return bool(self.show)
        return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())

    def bar(self, total: int) -> Any:
        """Open a tqdm bar of ``total`` steps, which is disabled unless it is wanted."""
        from tqdm import tqdm

        return tqdm(
            total=total,
            desc=self.label,
            delay=0 if self.show else _SECONDS_BEFORE_BAR,
            bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
            disable=not self.wanted,
        )

    @contextmanager
    def callbacks(self) -> Iterator[list[Any] | None]:
        """Show a bar for a graph that runs in this process.

        Yield the value for the argument ``callbacks`` of dask's local schedulers. A
        callback that is registered globally would count other threads' tasks too.
        """
        if not self.wanted:
            yield None
            return
        from dask.callbacks import Callback

        def start(_: object, state: dict[str, Any]) -> None:
            bar.total = len(state["ready"]) + len(state["waiting"])

        with self.bar(1) as bar:
            # dask's order is start, start_state, pretask, posttask and finish.
            yield [*Callback.active, (None, start, None, lambda *_: bar.update(), None)]
