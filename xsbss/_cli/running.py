"""Where and how a command runs: its scheduler, its signals and its history."""

import datetime
import shlex
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click

_COMMAND_LINE = "xsbss.command_line"


class Commands(click.Group):
    """A group of commands that remembers how it was called."""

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
    """Unwind on SIGTERM, which batch systems send, so that temporary files go."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
