"""The setting in which a command runs: its scheduler, SIGTERM, and its history line."""

import datetime
import shlex
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click

#: The key under which click's context keeps the command line.
_COMMAND_LINE = "xsbss.command_line"


class Commands(click.Group):
    """A click group that records its command line, for :func:`history`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_COMMAND_LINE] = shlex.join(["xsbss", *args])
        return super().parse_args(ctx, args)


def history() -> str:
    """Return a line for CF's ``history``: the time, and the command now running."""
    now = datetime.datetime.now(datetime.UTC)
    command = click.get_current_context().meta[_COMMAND_LINE]
    return f"{now:%Y-%m-%dT%H:%M:%SZ}: {command}"


@contextmanager
def computing_on(address: str | None) -> Iterator[None]:
    """Compute on the dask scheduler at an address, or else on this machine's threads."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise click.ClickException(
            "--scheduler needs another package: pip install distributed"
        ) from None
    with Client(address):
        yield


@contextmanager
def cleaning_up_if_terminated() -> Iterator[None]:
    """Turn SIGTERM into SystemExit, so that temporary files are still removed.

    Batch systems send SIGTERM to end a job. Only the main thread can set a handler.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
