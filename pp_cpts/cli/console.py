"""What all commands share: exit codes, and how they print warnings."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import click

from pp_cpts.core.errors import collecting_warnings

SOLVER_FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3
INFEASIBLE = 4
INTERRUPTED = 130


@contextlib.contextmanager
def printing_warnings() -> Iterator[None]:
    """Print the block's warnings when it ends, as plain lines."""
    with collecting_warnings() as messages:
        try:
            yield
        finally:
            for message in messages:
                click.echo(f"Warning: {message}", err=True)
