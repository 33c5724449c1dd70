"""The command line, with a file for each command.

NumPy and all that needs it are imported inside functions, so that --help appears at once.
"""

from pp_cpts.cli.commands import main

__all__ = ["main"]
