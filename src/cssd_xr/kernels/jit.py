"""Numba's options, and the folder that holds its compiled code."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,  # Dask owns the cores
    "error_model": "numpy",  # no test for zero before a division
    "fastmath": {"contract"},  # fused multiply-add only: NaN and infinity keep their meaning
    "no_cfunc_wrapper": True,
}


def _fingerprint() -> str:
    """Digest of all that compiled code depends on.

    Numba notices a change to a kernel's own file but not to a kernel that it calls, and it
    numbers cache files without a lock. With one folder per build and one signature per kernel,
    no stale code is loaded, and workers that race write the same code under the same name.
    """
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    overrides = [os.environ.get(f"NUMBA_{name}") for name in ("CPU_NAME", "CPU_FEATURES")]
    digest.update(repr((sys.version, numba.__version__, processor, overrides)).encode())
    return digest.hexdigest()[:16]


def _cache_folder() -> Path | None:
    """The first usable folder for this build, or None if nothing can be written."""
    name = f"cssd-xr-{_fingerprint()}"
    roots = [
        os.environ.get("NUMBA_CACHE_DIR"),
        Path(__file__).parent / "__pycache__",
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),  # noqa: PTH111
    ]
    for root in filter(None, roots):
        folder = Path(root, name)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


CACHE_FOLDER = _cache_folder()


def _cached(function: Function, **options: Any) -> Function:
    if CACHE_FOLDER is None:
        return numba.njit(**_OPTIONS, **options)(function)
    # Numba reads this setting only while it decorates, so other libraries never see ours.
    settings = vars(numba.config)
    before, settings["CACHE_DIR"] = settings["CACHE_DIR"], str(CACHE_FOLDER)
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    finally:
        settings["CACHE_DIR"] = before


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It is kept on disk with all that it calls."""
    return _cached(function, _nrt=False)


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call.

    Kernels allocate nothing, so they go without reference counts, which would cost an atomic
    operation for each view of an array and much of the time to compile.
    """
    return numba.njit(**_OPTIONS, _nrt=False, no_cpython_wrapper=True)(function)


def inline(function: Function) -> Function:
    """Compile a few lines that become part of the kernel that calls them."""
    return numba.njit(**_OPTIONS, _nrt=False, no_cpython_wrapper=True, forceinline=True)(function)
