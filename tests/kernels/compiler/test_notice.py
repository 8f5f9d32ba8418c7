"""The wait for the compiler is announced, can be had ahead, and counts in no rate."""

import gc
import io
import re
import sys
import time
import types
from collections import Counter
from pathlib import Path

import numba
import pytest
from click.testing import CliRunner

from cssd_xr.cli import main
from cssd_xr.core import solve
from cssd_xr.cube.call import read_call
from cssd_xr.cube.fitting import Fitting
from cssd_xr.datasets import cube
from cssd_xr.jobs import problem, progress
from cssd_xr.jobs.driver import ResultWork
from cssd_xr.kernels.compiler import jit, notice


@pytest.fixture
def compile_an_entry(monkeypatch):
    def compile_():
        function = numba.njit(lambda: 1)
        monkeypatch.setattr(notice, "ENTRIES", [function])
        function()

    monkeypatch.setattr(notice._LISTENER, "told", False)
    return compile_


@pytest.mark.parametrize("watched", [False, True])
def test_a_person_is_told_once(compile_an_entry, monkeypatch, watched):
    screen, thresholds, before = io.StringIO(), gc.get_threshold(), notice.seconds_compiling()
    screen.isatty = lambda: watched
    monkeypatch.setattr(sys, "stderr", screen)
    numba.njit(lambda: 2)()
    assert (screen.getvalue(), notice.seconds_compiling()) == ("", before)
    compile_an_entry()
    compile_an_entry()
    assert screen.getvalue().count("Compiling the solver") == watched
    assert (notice.seconds_compiling() > before, gc.get_threshold()) == (True, thresholds)


def test_a_notebook_is_told_by_its_kernel_and_not_by_imports(monkeypatch):
    import ipykernel  # noqa: F401

    monkeypatch.setattr(sys, "stderr", io.StringIO())
    assert not notice.is_interactive()
    monkeypatch.setattr("IPython.get_ipython", lambda: types.SimpleNamespace(kernel=object()))
    assert notice.is_interactive()


def test_the_compile_command_leaves_no_entry_point_out():
    assert str(jit.CACHE_FOLDER) in CliRunner().invoke(main, ["compile"]).stdout
    variants = Counter(entry.__name__ for entry in jit.ENTRIES if entry.signatures)
    sources = "".join(file.read_text() for file in Path(jit.__file__).parents[1].rglob("*.py"))
    expected = dict.fromkeys(re.findall(r"@entry\ndef (\w+)", sources), 1)
    assert variants == expected | {"fit_block": 3, "score_block": 2}


def test_a_warm_up_includes_the_batched_search(monkeypatch):
    batches, fit_block = [], solve.fit_block
    monkeypatch.setattr(solve, "fit_block", lambda *a: batches.append(a[-2]) or fit_block(*a))
    options = {"dim": "time", "var": "ndvi", "bandwidth": 90, "penalty": 20}
    job, data = problem.define_problem(cube(9, 9, 70), options)
    array, keywords = job.array(data)
    call = read_call("fit", array, "time", keywords)
    ResultWork(job, call.request, Fitting(call.method, 16), None, None, {}, None).warm_up(data)
    assert [batch is not None for batch in batches] == [True]


@pytest.mark.parametrize("remote", [False, True])
def test_a_rate_leaves_out_compilation(monkeypatch, capsys, remote):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(notice._LISTENER, "seconds", 0.0)
    with progress.Progress("Fitting", "series", 0, 200, True, remote) as meter:
        clock[0], notice._LISTENER.seconds = 31, 0 if remote else 30
        meter.advance(100)
        clock[0] += 1
        meter.advance(100)
    assert "200/200 series, 100.00 series/s" in capsys.readouterr().err


def test_so_does_a_bar(monkeypatch):
    with progress.Bar(total=2, file=io.StringIO()) as bar:
        bar.start_t -= 30
        monkeypatch.setattr(notice._LISTENER, "seconds", notice.seconds_compiling() + 30)
        bar.update()
        assert bar.format_dict["elapsed"] < 15
