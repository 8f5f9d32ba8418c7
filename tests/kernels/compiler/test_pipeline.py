"""The lean pipeline runs where it works, and the stock one elsewhere. `make stock` tests more."""

import os
import subprocess
import sys

import pytest

from cssd_xr.kernels.compiler import jit

# It compiles a function that calls a kernel and computes in lanes.
WORKER = """
import numba, numba.core.codegen, numba.core.cpu, numba.core.lowering, numpy as np
{before}
from cssd_xr.kernels.compiler import jit, lanes
{after}
roots = jit.inline(lambda row: lanes.root(row) + 1.0)
add = numba.njit(**jit.FOR_ENTRIES)(lambda table: lanes.total(roots(lanes.load(table, 1, 0))))
print(jit.IS_LEAN, add(np.repeat([[1.0], [9.0]], 8, axis=1)))
"""
NEWER = "numba.version_info = numba.version_info._replace(short=(9, 0))"

# Stands for a Numba on which only the lean pipeline goes wrong, in each process that starts.
FAULTY = """
import os
from llvmlite.ir import IRBuilder
add = IRBuilder.fadd
IRBuilder.fadd = lambda self, *a, **k: add(self, *a, **k) if type(self) is IRBuilder else {fault}
"""


@pytest.fixture
def answer(tmp_path):
    def answer(before="", after="", **environment):
        inherited = {name: value for name, value in os.environ.items() if name != jit.SWITCH}
        environment = inherited | {"NUMBA_CACHE_DIR": str(tmp_path)} | environment
        command = [sys.executable, "-P", "-c", WORKER.format(before=before, after=after)]
        return subprocess.check_output(command, env=environment, cwd=tmp_path, text=True).split()

    return answer


def verdicts(folder):
    return [file.name for file in folder.rglob("self-check-*")]


def test_the_switch_selects_the_stock_pipeline_and_a_cache_of_its_own(answer, tmp_path):
    entry = "from cssd_xr.kernels.compiler import self_check as it\n"
    entry += "jit.entry(it._weighted.py_func)(np.ones(2), 1)"
    assert answer(after=entry, CSSD_XR_STOCK_NUMBA="1") == ["False", "32.0"]
    assert answer(after=entry) == ["True", "32.0"]
    assert sorted(file.parents[2].name for file in tmp_path.rglob("*.nbc")) == ["lean", "stock"]


def test_a_newer_numba_gets_the_lean_pipeline_after_one_self_check(answer, tmp_path):
    assert answer(NEWER) == ["True", "32.0"]
    assert verdicts(tmp_path) == ["self-check-passed"]
    assert answer(f"{NEWER}; import sys; sys.executable = ''") == ["True", "32.0"]  # can start none


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["1 / 0", "self.fsub(*a, **k)", "os.abort()"])
def test_an_error_a_wrong_result_or_a_crash_selects_the_stock_pipeline(answer, tmp_path, fault):
    (tmp_path / "sitecustomize.py").write_text(FAULTY.format(fault=fault))
    path = os.pathsep.join([str(tmp_path), os.environ["PYTHONPATH"]])
    assert answer(NEWER, PYTHONPATH=path) == ["False", "32.0"]
    assert verdicts(tmp_path) == ["self-check-failed"]


def test_a_failed_check_is_not_repeated(monkeypatch, tmp_path):
    monkeypatch.setattr(jit, "CACHE_FOLDER", tmp_path)
    monkeypatch.setattr(jit, "_run_self_check", [True, False].pop)
    assert [jit._passes_self_check(), jit._passes_self_check()] == [False, False]


@pytest.mark.parametrize(
    ("name", "value"),
    [("sys.executable", "absent/python"), ("sys.executable", ""), (f"{jit.__name__}._PATIENCE", 0)],
)
def test_a_check_that_cannot_run_leaves_no_verdict(monkeypatch, tmp_path, name, value):
    monkeypatch.setattr(jit, "CACHE_FOLDER", tmp_path)
    monkeypatch.setattr(name, value)
    assert (jit._passes_self_check(), verdicts(tmp_path)) == (False, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name"),
    [
        ("numba.core.codegen", "JITCodeLibrary"),
        ("numba.core.lowering.Lower", "_lower_call_normal"),
        ("numba.core.cpu", "CPUTargetOptions"),
        ("numba.core.event", "Listener"),
    ],
)
def test_a_private_name_may_be_gone(answer, owner, name):
    """It is back once we are imported, since Numba itself still needs it."""
    gone, back = f"kept = {owner}.{name}; del {owner}.{name}", f"{owner}.{name} = kept"
    assert answer(gone, back) == [str(name == "Listener"), "32.0"]
