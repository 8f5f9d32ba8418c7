"""Batch jobs: `job` draws on three rooms, `execution` → `store` → `input`."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .job import run

__all__ = ["run"]


def __getattr__(name: str) -> Any:
    """Import the job only on demand, since the command line reads `options` to print its help."""
    if name != "run":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .job import run

    return run
