"""The decorators that compile kernels."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .cache import CACHE_FOLDER, discard
from .options import FOR_ENTRIES, FOR_KERNELS

Function = TypeVar("Function", bound=Callable[..., Any])

PLAIN = bool(vars(numba.config)["DISABLE_JIT"])
"""With NUMBA_DISABLE_JIT=1, kernels run as they stand, on NumPy."""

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
    before, settings["CACHE_DIR"] = settings["CACHE_DIR"], str(CACHE_FOLDER / variant)
    try:
        return _njit(cache=True, **FOR_ENTRIES)(function)
    finally:
        settings["CACHE_DIR"] = before


def _variant_of(arguments: tuple[Any, ...]) -> str:
    """It goes by the last two."""
    kinds = (len(each) if type(each) is tuple else int(each is None) for each in arguments[-2:])
    return "variant-{}-{}".format(*kinds)


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It is kept on disk with all that it calls.

    None as one of the last two arguments selects a variant of its own, from which Numba strips the
    branches that need that argument. So a feature is compiled only for those who use it. A plain
    tuple selects one for its length, by which branches are stripped too.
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
