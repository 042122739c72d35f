"""The `jaxsdp` command."""

from collections.abc import Sequence

from jaxsdp.cli import interrupts


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 for an optimal or nearly optimal point, 1 for any other verdict and 2 for bad input."""
    with interrupts.ending_at_once():
        from jaxsdp.cli.command import (
            run_command,
        )  # JAX takes a second to import, and Ctrl-C may come meanwhile

        return run_command(arguments)
