"""The ``xsbss`` command, which fits and applies models to files in batch jobs.

``commands.py`` defines the subcommands. The other modules parse their options, read and
write their files, and word their errors.
"""

from xsbss._cli.commands import main

__all__ = ["main"]
