"""The folder that holds the compiled code."""

import atexit
import contextlib
import hashlib
import os
import shutil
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
    name, features, *_ = overrides = [os.environ.get(f"NUMBA_{each}") for each in _AFFECT_CODE]
    processor = [name or llvm.get_host_cpu_name()]
    if features is None and (name or "").lower() != "generic":  # which Numba gives no features
        processor.append(llvm.get_host_cpu_features().flatten())
    digest.update(repr((sys.version, numba.__version__, processor, overrides)).encode())
    return digest.hexdigest()[:16]


def _cache_folder() -> Path | None:
    """The first folder for this build that can be written, or None.

    Numba reads only where it can write. So code that was compiled into a read-only folder, as that
    of an image, is copied: if need be to a temporary one.
    """
    name = f"cssd-xr-{_fingerprint()}"
    roots = [
        os.environ.get("NUMBA_CACHE_DIR"),
        _KERNELS / "__pycache__",
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),  # noqa: PTH111
    ]
    folders = [Path(root, name) for root in roots if root]
    built = None
    for folder in folders:
        if _is_writable(folder, built):
            return folder
        built = built or (folder if os.path.isdir(folder) else None)  # noqa: PTH112 - never raises
    with contextlib.suppress(OSError):
        if built and _is_writable(folder := Path(tempfile.mkdtemp(prefix=name)), built):
            atexit.register(_remove, folder, os.getpid())
            return folder
    return built


def _is_writable(folder: Path, built: Path | None = None) -> bool:
    """It also gets the files of `built` that it lacks."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        for file in filter(Path.is_file, built.rglob("*") if built else ()):
            if not (copy := folder / file.relative_to(built or "")).exists():
                copy.parent.mkdir(parents=True, exist_ok=True)
                Path(shutil.copyfile(file, f"{copy}.{os.getpid()}")).replace(copy)
    except OSError:
        return False
    return True


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


CACHE_FOLDER = _cache_folder()


def discard(function: Any) -> bool:
    """Remove an entry point's code, which a full disk may have cut short. Says if there was any."""
    files = list(CACHE_FOLDER.rglob(f"*.{function.__name__}-*.nb[ic]")) if CACHE_FOLDER else []
    for file in files:
        with contextlib.suppress(OSError):
            file.unlink()
    return bool(files)
