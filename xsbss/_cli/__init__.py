"""The ``xsbss`` command, for batch jobs."""

from xsbss._cli.commands import main

__all__ = ["main"]
