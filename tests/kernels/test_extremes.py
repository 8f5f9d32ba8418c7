"""No values, however extreme, make a kernel leave its arrays or report a curve that overflows."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cssd_xr as cx


@pytest.mark.slow
def test_under_bounds_checking():
    command = [sys.executable, Path(__file__).with_name("extremes.py"), "0", "200", "70"]
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    run = subprocess.run(command, env=checked, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stderr[-2000:]
    assert int(run.stdout) > 120


def test_the_lowest_float_at_a_repeated_site_is_invalid():
    x, y, delta = np.arange(50.0), np.zeros(50), np.linspace(0.05, 0.06, 50)
    x[2], y[1] = 1, np.finfo(float).min
    with pytest.raises(ValueError, match="overflows"):
        cx.fit(x, y, delta=delta)


@pytest.mark.parametrize("outlier", [1e8, 1e9, 1e17])
def test_fpop_has_room_for_the_ties_beside_a_huge_outlier(outlier):
    x, y = np.arange(400), np.random.default_rng(0).normal(size=400)
    y[6] = -outlier
    given = {"model": "constant", "delta": 1, "penalty": 9, "min_size": 5}
    fpop, unpruned = (cx.fit(x, y, algorithm=name, **given) for name in ("fpop", "op"))
    assert fpop.objective == pytest.approx(unpruned.objective, rel=1e-9)
