"""The `jaxsdp` command."""

from collections.abc import Sequence

from jaxsdp.cli import interrupts


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    That is 0 for an optimal or nearly optimal point, 1 for any other verdict and 2 for bad input.
    """
    with interrupts.ending_at_once():
        # JAX takes a second to import, and Ctrl-C may come meanwhile.
        from jaxsdp.cli.command import run_command

        return run_command(arguments)
