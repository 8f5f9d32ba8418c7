"""What the terminal shows besides results: notes, warnings, and errors on one line."""

import contextlib
import errno
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import click

logger = logging.getLogger("cssd_xr")

_EXPECTED = (ValueError, TypeError, OSError, RuntimeError, ImportError)


class _Notes(logging.Handler):
    """Writes above a progress bar, not through it."""

    def __init__(self, respell: Callable[[str], str]) -> None:
        super().__init__()
        self.respell = respell

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + self.respell(record.getMessage()), file=sys.stderr)
        sys.stderr.flush()


@contextlib.contextmanager
def reporting(debug: bool, respell: Callable[[str], str]) -> Iterator[None]:
    """Show the package's log. Unless debugging, hide Dask's, and cut an exception to its cause."""
    handler, level, silence = _Notes(respell), logger.level, logging.NullHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            if not debug:
                logging.root.addHandler(silence)  # Dask adds its own only if there is none.
                warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
            yield
    except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
        raise
    except Exception as error:
        if debug:
            raise
        raise click.ClickException(respell(_one_line(error))) from error
    finally:
        logging.root.removeHandler(silence)
        logger.removeHandler(handler)
        logger.setLevel(level)


def _is_full_disk(error: BaseException | None) -> bool:
    if error is None:
        return False
    is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
    return is_full or _is_full_disk(error.__cause__)


def _one_line(error: Exception) -> str:
    cause = str(error)
    if not isinstance(error, _EXPECTED):
        cause = f"{type(error).__name__}: {cause} (cssd-xr --debug shows where)"
    notes = getattr(error, "__notes__", [])
    if _is_full_disk(error):
        notes = ["The disk is full. Make room, or write to another.", *notes]
    from ..io.locations import without_queries

    words = " ".join([cause.rstrip(".") + "." if notes else cause, *notes]).split()
    return without_queries(" ".join(words))


@contextlib.contextmanager
def stoppable() -> Iterator[None]:
    """End the process on Ctrl-C, or on the SIGTERM that a batch system sends at its time limit."""
    received = [signal.SIGINT.value]

    def interrupt(number: int, _frame: Any) -> NoReturn:
        received.append(number)
        raise KeyboardInterrupt

    before = {each: signal.signal(each, interrupt) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except KeyboardInterrupt:
        click.echo("Stopped. The same command resumes the job.", err=True)
        sys.stdout.flush()
        # An ordinary exit would wait for the threads, which cannot leave compiled code.
        os._exit(128 + received[-1])
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)


@contextlib.contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say once that Numba is compiling. It is silent if the code is on disk."""
    from ..kernels.compiler.notice import reporting_to

    with reporting_to(logger.info):
        yield
