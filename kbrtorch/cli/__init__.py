"""The `kbrtorch` command."""

from kbrtorch.cli.entry import main

__all__ = ["main"]
