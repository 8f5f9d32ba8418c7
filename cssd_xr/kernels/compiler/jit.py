"""The decorators that compile kernels, Numba's options, and the choice of its pipeline.

Whatever is private to Numba only saves time in compiling. If it fails, kernels do without.
"""

import contextlib
import functools
import logging
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .cache import CACHE_FOLDER, discard

logger = logging.getLogger("cssd_xr")

Function = TypeVar("Function", bound=Callable[..., Any])

PLAIN = bool(vars(numba.config)["DISABLE_JIT"])
"""With NUMBA_DISABLE_JIT=1, kernels run as they stand, on NumPy."""

SWITCH = "CSSD_XR_STOCK_NUMBA"
NEWEST_TESTED = 0, 68
"""All tests have passed with the lean pipeline up to this Numba, so it needs no self-check."""

_CHECKING = "CSSD_XR_SELF_CHECK"  # set in the process of the self-check
_PATIENCE = 120  # seconds, for a check that takes about two
_STOPPED = 2, 9, 15  # the signals that come from outside: SIGINT, SIGKILL and SIGTERM


def _undocumented(**options: bool) -> dict[str, bool]:
    """Those of the options that this Numba knows."""
    try:
        known = import_module("numba.core.cpu").CPUTargetOptions
    except (ImportError, AttributeError):
        return {}
    return {name: value for name, value in options.items() if hasattr(known, name)}


def _run_self_check() -> bool | None:
    """Whether `self_check` passes, or None if it got no chance to say.

    It runs in a process of its own, since code that was compiled wrongly may well crash.
    """
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return None  # A program that embeds Python would start itself again.
    command = [sys.executable, "-P", "-c", f"import {__package__}.self_check as it; it.run()"]
    try:
        with tempfile.TemporaryDirectory() as folder:
            own = {_CHECKING: "1", "NUMBA_CACHE_DIR": folder}
            own["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
            done = subprocess.run(
                command, env=os.environ | own, input=b"", capture_output=True, timeout=_PATIENCE
            )
    except (OSError, subprocess.TimeoutExpired) as error:
        logger.info("The self-check of the compiler did not run: %s", error)
        return None
    if done.returncode:
        logger.info(
            "The self-check of the compiler failed: %s", done.stderr.decode(errors="replace")
        )
    return None if -done.returncode in _STOPPED else done.returncode == 0


def _passes_self_check() -> bool:
    """The verdict is kept beside the compiled code, so each build is checked once."""
    if CACHE_FOLDER is None:
        return bool(_run_self_check())
    verdicts = {False: CACHE_FOLDER / "self-check-failed", True: CACHE_FOLDER / "self-check-passed"}
    for verdict, file in verdicts.items():
        if file.exists():
            return verdict
    if (passed := _run_self_check()) is not None:
        with contextlib.suppress(OSError):
            verdicts[passed].touch()
    return bool(passed)


def _lean_pipeline() -> dict[str, Any]:
    """The option that selects it, unless it is switched off or does not fit this Numba."""
    if PLAIN or os.environ.get(SWITCH, "0") not in ("", "0"):
        return {}
    is_trusted = numba.version_info.short <= NEWEST_TESTED or _CHECKING in os.environ
    if not (is_trusted or _passes_self_check()):
        logger.info(
            "Compiling with Numba's slower stock pipeline, for want of a passed self-check."
        )
        return {}
    try:
        from .pipeline import LeanCompiler
    except (ImportError, AttributeError, TypeError) as error:
        logger.info("Compiling with Numba's slower stock pipeline, since ours fails: %s", error)
        return {}
    return {"pipeline_class": LeanCompiler}


# Kernels allocate nothing, so they go without reference counts, which would cost an atomic
# operation for each view of an array and much of the time to compile.
_WITHOUT_COUNTS = _undocumented(_nrt=False)
_WITHOUT_WRAPPER = _undocumented(no_cpython_wrapper=True)

FOR_ENTRIES: dict[str, Any] = {
    "nogil": True,  # Dask owns the cores
    "error_model": "numpy",  # no test for zero before a division
    "fastmath": {"contract"},  # fused multiply-add only: NaN and infinity keep their meaning
    **_undocumented(no_cfunc_wrapper=True),
    **_WITHOUT_COUNTS,
    **(_lean_pipeline() if _WITHOUT_COUNTS and _WITHOUT_WRAPPER else {}),
}
FOR_KERNELS = FOR_ENTRIES | _WITHOUT_WRAPPER
IS_LEAN = "pipeline_class" in FOR_ENTRIES

# Casts for use in kernels. Numba compiles a callee anew for each literal or narrower type that it
# is passed, which `signed` and `flag` prevent. An `unsigned` index needs no test for wrap-around.
signed = cast(Callable[[Any], int], int if PLAIN else np.int64)
unsigned = cast(Callable[[Any], int], int if PLAIN else np.uint64)
flag = cast(Callable[[Any], bool], bool if PLAIN else np.bool_)

_njit: Any = numba.njit
_DECORATING = threading.Lock()

ENTRIES: list[Any] = []
"""The dispatcher of every variant that was called, so that tests can check it has one signature."""


def _cached(function: Function, variant: str) -> Function:
    if CACHE_FOLDER is None:
        return _njit(**FOR_ENTRIES)(function)
    # Numba reads this setting only while it decorates, so other libraries never see ours.
    settings = vars(numba.config)
    folder = CACHE_FOLDER / ("lean" if IS_LEAN else "stock") / variant
    before, settings["CACHE_DIR"] = settings["CACHE_DIR"], str(folder)
    try:
        return _njit(cache=True, **FOR_ENTRIES)(function)
    except RuntimeError:  # Numba finds no folder at all to write to.
        return _njit(**FOR_ENTRIES)(function)
    finally:
        settings["CACHE_DIR"] = before


def _variant_of(arguments: tuple[Any, ...]) -> str:
    """It goes by the last two."""
    return "variant-{}-{}".format(*(int(each is None) for each in arguments[-2:]))


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It is kept on disk with all that it calls.

    None as one of the last two arguments selects a variant of its own, from which Numba strips the
    branches that need that argument. So a feature is compiled only for those who use it.
    """
    if PLAIN:  # Compiled code overflows and divides by zero in silence, and kernels rely on it.
        return np.errstate(all="ignore")(function)
    variants: dict[str, Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if (name := _variant_of(arguments)) not in variants:
            with _DECORATING:
                if name not in variants:
                    ENTRIES.append(dispatcher := _cached(function, name))
                    variants[name] = dispatcher
        variant = variants[name]
        try:
            return variant(*arguments)
        except Exception:
            if variant.signatures or not discard(function):
                raise
        return variant(*arguments)  # What was on disk would not load, so this compiles.

    return cast(Function, call)


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    # Left out, this option would come from the first caller, and copy a large kernel into each.
    return _njit(**FOR_KERNELS, forceinline=False)(function)


def inline(function: Function) -> Function:
    """Compile a few lines that become part of the kernel that calls them."""
    return _njit(**FOR_KERNELS, forceinline=True)(function)
