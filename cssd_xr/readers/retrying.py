"""Trying again after a fault that may pass."""

import asyncio
import errno
import functools
import logging
import re
import time
from collections.abc import Awaitable, Callable
from typing import Any, ParamSpec, TypeVar

logger = logging.getLogger("cssd_xr")

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

FIRST_PAUSE, LONGEST_PAUSE, RETRIES = 0.05, 10.0, 6
"""Pauses double, so these retries take 3 s."""
OUTAGE = 120.0
"""Seconds for which a server that is busy or out of reach is tried."""

_FINAL = FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError, PermissionError
_FINAL_CODES = ("ENOSPC", "EDQUOT", "EFBIG", "EROFS", "ENAMETOOLONG", "EINVAL")
_OUTAGE_CODES = ("ESTALE", "EHOSTUNREACH", "EHOSTDOWN", "ENETUNREACH", "ENETDOWN", "EREMOTEIO")
# The HTTP libraries are optional, and their errors have no common base.
_OUTAGE_CLASS = re.compile(r"(aiohttp|(aio)?botocore)\..*(Connect|Timeout|Payload|Read|HTTPClient)")
_GIVEN_UP = "It was tried several times."


def is_outage(error: BaseException | None) -> bool:
    if error is None:
        return False
    status, code = getattr(error, "status", None), getattr(error, "errno", None)
    return (
        isinstance(error, ConnectionError | TimeoutError)
        or errno.errorcode.get(code or 0) in (*_OUTAGE_CODES, "EBUSY")  # S3 is busy in this way
        or (isinstance(status, int) and (status >= 500 or status == 429))
        or any(_OUTAGE_CLASS.match(f"{c.__module__}.{c.__name__}") for c in type(error).__mro__)
        or is_outage(error.__cause__)
    )


def _may_pass(error: Exception) -> bool:
    """The netCDF library's own codes, which are negative, are about the content of a file."""
    if not isinstance(error, OSError) or isinstance(error, _FINAL):
        return False
    code = error.errno if isinstance(error.errno, int) else 0
    return code >= 0 and errno.errorcode.get(code) not in _FINAL_CODES


class _Attempts:
    def __init__(self) -> None:
        self.started, self.failures = time.monotonic(), 0

    def pause_after(self, error: Exception) -> float:
        """Seconds until the next attempt. Raises if there is to be none."""
        outage = is_outage(error)
        if _GIVEN_UP in getattr(error, "__notes__", ()) or not (outage or _may_pass(error)):
            raise error
        self.failures += 1
        if self.failures > RETRIES and not (outage and time.monotonic() - self.started < OUTAGE):
            is_plain = isinstance(error, OSError) and not isinstance(error, _FINAL)
            final = error if is_plain else ConnectionError(f"A server does not answer: {error}")
            final.add_note(_GIVEN_UP)
            raise final
        if self.failures == RETRIES + 1:
            logger.warning("%s. Trying again for up to %g s.", str(error).rstrip("."), OUTAGE)
        return min(FIRST_PAUSE * 2.0 ** (self.failures - 1), LONGEST_PAUSE)


def retried(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, which must be safe to repeat, with retries."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        attempts = _Attempts()
        while True:
            try:
                return function(*arguments, **keywords)
            except Exception as error:
                time.sleep(attempts.pause_after(error))

    return call


async def retried_async(function: Callable[..., Awaitable[Result]], *arguments: Any) -> Result:
    """The same for a coroutine."""
    attempts = _Attempts()
    while True:
        try:
            return await function(*arguments)
        except Exception as error:
            await asyncio.sleep(attempts.pause_after(error))
