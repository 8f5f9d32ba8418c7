"""Without Numba's private names, the kernels still compile. `make stock` tests more of them so."""

import os
import subprocess
import sys

import numba
import pytest

from cssd_xr.kernels.compiler import options

# A small entry point, and one that computes in lanes.
WORKER = """
import numba, numba.core.codegen, numba.core.cpu, numba.core.lowering, numpy as np
{before}
from cssd_xr.kernels.compiler import jit, lanes, options
from cssd_xr.series.curves import Curves
{after}
data = np.array([[0.0, 2.0]]), 1.0, np.array([[[0.0], [4.0]]])
curves = np.full((1, 2, 1), 2.0), np.zeros((1, 2)), np.ones((1, 2))
roots = jit.inline(lambda row: lanes.root(row))
add = numba.njit(**options.FOR_ENTRIES)(lambda table: lanes.total(roots(lanes.load(table, 1, 0))))
value = Curves(*data, *curves).at(np.array([[1.5]])).item()
print(options.IS_LEAN, value, add(np.repeat([[1.0], [9.0]], 8, axis=1)), jit.CACHE_FOLDER.name)
"""


def answer(before="", after="", **environment):
    inherited = {name: value for name, value in os.environ.items() if name != options.SWITCH}
    command = [sys.executable, "-P", "-c", WORKER.format(before=before, after=after)]
    return subprocess.check_output(command, env=inherited | environment, text=True).split()


def test_the_switch_selects_the_stock_pipeline_and_a_cache_of_its_own():
    usual, stock = answer(), answer(CSSD_XR_STOCK_NUMBA="1")
    is_tested = numba.version_info.short <= options.NEWEST_TESTED
    assert (usual[:3], stock[:3]) == ([str(is_tested), "3.0", "24.0"], ["False", "3.0", "24.0"])
    assert (usual[3] != stock[3]) == is_tested


def test_so_does_a_newer_numba():
    newer = "numba.version_info = numba.version_info._replace(short=(9, 0))"
    assert answer(newer)[:3] == ["False", "3.0", "24.0"]


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        ("numba.core.codegen", "JITCodeLibrary"),
        ("numba.core.lowering.Lower", "_lower_call_normal"),
        ("numba.core.cpu", "CPUTargetOptions"),
        ("numba.core.event", "Listener"),
    ],
)
def test_a_private_name_may_be_gone(owner, name):
    """It is back once we are imported, since Numba itself still needs it."""
    gone, back = f"kept = {owner}.{name}; del {owner}.{name}", f"{owner}.{name} = kept"
    found = answer(gone, back)
    assert found[1:3] == ["3.0", "24.0"]
    assert found[0] == "False" or name == "Listener"
