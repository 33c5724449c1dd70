"""The command line."""

from pp_cpts.cli.commands import main

__all__ = ["main"]
