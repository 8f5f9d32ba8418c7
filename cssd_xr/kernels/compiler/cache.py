"""The folder that holds the compiled code."""

import contextlib
import hashlib
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

_KERNELS = Path(__file__).parents[1]
"""All compiled code comes from below this folder, since kernels import no other layer."""

_AFFECT_CODE = "CPU_NAME", "CPU_FEATURES", "BOUNDSCHECK", "OPT"


def _fingerprint() -> str:
    """Digest of all that compiled code depends on.

    Numba notices a change to a kernel's own file but not to a kernel that it calls, and it
    numbers cache files without a lock. With one folder per build and one signature per kernel,
    no stale code is loaded, and workers that race write the same code under the same name.
    """
    digest = hashlib.sha256()
    for source in sorted(_KERNELS.rglob("*.py")):
        digest.update(source.relative_to(_KERNELS).as_posix().encode() + source.read_bytes())
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    overrides = [os.environ.get(f"NUMBA_{name}") for name in _AFFECT_CODE]
    digest.update(repr((sys.version, numba.__version__, processor, overrides)).encode())
    return digest.hexdigest()[:16]


def _cache_folder() -> Path | None:
    """The first usable folder for this build, or None if nothing can be written."""
    name = f"cssd-xr-{_fingerprint()}"
    roots = [
        os.environ.get("NUMBA_CACHE_DIR"),
        _KERNELS / "__pycache__",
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


def discard(function: Any) -> bool:
    """Remove an entry point's code, which a full disk may have cut short. Says if there was any."""
    files = list(CACHE_FOLDER.rglob(f"*.{function.__name__}-*.nb[ic]")) if CACHE_FOLDER else []
    for file in files:
        with contextlib.suppress(OSError):
            file.unlink()
    return bool(files)
