"""The `jaxsdp` command."""

from jaxsdp.cli.command import main

__all__ = ["main"]
