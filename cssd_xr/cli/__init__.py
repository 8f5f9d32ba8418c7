"""The ``cssd-xr`` command. Each command imports what it needs, so that help comes at once."""

from .commands import main

__all__ = ["main"]
