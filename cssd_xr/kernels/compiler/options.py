"""Numba's options, and the choice between our lean pipeline and Numba's stock one.

Whatever is private to Numba only saves time in compiling. If a name is gone, kernels do without.
"""

import logging
import os
from importlib import import_module
from typing import Any

import numba

logger = logging.getLogger("cssd_xr")

SWITCH = "CSSD_XR_STOCK_NUMBA"
NEWEST_TESTED = 0, 68


def _undocumented(**options: bool) -> dict[str, bool]:
    """Those of the options that this Numba knows."""
    try:
        known = import_module("numba.core.cpu").CPUTargetOptions
    except (ImportError, AttributeError):
        return {}
    return {name: value for name, value in options.items() if hasattr(known, name)}


def _lean_pipeline() -> dict[str, Any]:
    """The option that selects it, unless it is switched off, untested or does not fit."""
    if os.environ.get(SWITCH, "0") not in ("", "0") or numba.version_info.short > NEWEST_TESTED:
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
