"""The `jaxsketch` command."""

from jaxsketch.cli._main import main

__all__ = ["main"]
