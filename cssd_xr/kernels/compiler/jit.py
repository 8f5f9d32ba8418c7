"""The decorators that compile kernels, and Numba's options for them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .cache import CACHE_FOLDER, discard

Function = TypeVar("Function", bound=Callable[..., Any])

PLAIN = bool(vars(numba.config)["DISABLE_JIT"])
"""With NUMBA_DISABLE_JIT=1, kernels run as they stand, on NumPy."""

# Casts for use in kernels. Numba compiles a callee anew for each literal or narrower type that it
# is passed, which `signed` and `flag` prevent. An `unsigned` index needs no test for wrap-around.
signed = cast(Callable[[Any], int], int if PLAIN else np.int64)
unsigned = cast(Callable[[Any], int], int if PLAIN else np.uint64)
flag = cast(Callable[[Any], bool], bool if PLAIN else np.bool_)

_njit: Any = numba.njit
_OPTIONS: dict[str, Any] = {
    "nogil": True,  # Dask owns the cores
    "error_model": "numpy",  # no test for zero before a division
    "fastmath": {"contract"},  # fused multiply-add only: NaN and infinity keep their meaning
    "no_cfunc_wrapper": True,
    # Kernels allocate nothing, so they go without reference counts, which would cost an atomic
    # operation for each view of an array and much of the time to compile.
    "_nrt": False,
}

if numba.version_info.short <= (0, 68):  # It reaches into Numba, so only where tested.
    from .pipeline import LeanCompiler

    _OPTIONS["pipeline_class"] = LeanCompiler
_INNER = _OPTIONS | {"no_cpython_wrapper": True}

ENTRIES: list[Any] = []
"""Every entry point's dispatcher, so that tests can check it has one signature."""


def _cached(function: Function, variant: str) -> Function:
    if CACHE_FOLDER is None:
        return _njit(**_OPTIONS)(function)
    # Numba reads this setting only while it decorates, so other libraries never see ours.
    settings = vars(numba.config)
    before, settings["CACHE_DIR"] = settings["CACHE_DIR"], str(CACHE_FOLDER / variant)
    try:
        return _njit(cache=True, **_OPTIONS)(function)
    finally:
        settings["CACHE_DIR"] = before


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It is kept on disk with all that it calls.

    A last argument of None selects a variant of its own, from which Numba strips the branches
    that need that argument. So a feature is compiled only for those who use it.
    """
    if PLAIN:  # Compiled code overflows and divides by zero in silence, and kernels rely on it.
        return np.errstate(all="ignore")(function)
    basic, extended = _cached(function, "basic"), _cached(function, "extended")

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        variant: Any = basic if arguments[-1] is None else extended
        try:
            return variant(*arguments)
        except Exception:
            if variant.signatures or not discard(function):
                raise
        return variant(*arguments)  # What was on disk would not load, so this compiles.

    ENTRIES.extend([basic, extended])
    return cast(Function, call)


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    # Left out, this option would come from the first caller, and copy a large kernel into each.
    return _njit(**_INNER, forceinline=False)(function)


def inline(function: Function) -> Function:
    """Compile a few lines that become part of the kernel that calls them."""
    return _njit(**_INNER, forceinline=True)(function)
