"""Compiled code is kept on disk, safely."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import cssd_xr as cx
from cssd_xr.kernels.compiler import cache, jit

# The smallest entry point stands for all, since they share one decorator.
WORKER = """
import numpy as np
from cssd_xr.kernels.compiler import jit
from cssd_xr.core.curves import Curves

data = np.array([[0.0, 2.0]]), 1.0, np.array([[[0.0], [4.0]]])
curves = np.full((1, 2, 1), 2.0), np.zeros((1, 2)), np.ones((1, 2))
value = Curves(*data, *curves).at(np.array([[1.5]])).item()
print(value, sum(entry.stats.cache_hits.total() for entry in jit.ENTRIES), jit.CACHE_FOLDER)
"""


def start(**environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    inherited |= {name: str(value) for name, value in environment.items()}
    command = [sys.executable, "-P", "-c", WORKER]
    return subprocess.Popen(command, env=inherited, stdout=subprocess.PIPE, text=True)


def answer(process):
    return process.communicate(timeout=300)[0].strip().split(maxsplit=2)


@pytest.mark.slow
def test_workers_may_start_cold_at_once(tmp_path):
    workers = [start(NUMBA_CACHE_DIR=tmp_path) for _ in range(2)]
    assert [answer(worker)[0] for worker in workers] == ["3.0"] * 2
    assert answer(start(NUMBA_CACHE_DIR=tmp_path))[:2] == ["3.0", "1"]


@pytest.mark.slow
def test_code_that_was_cut_short_is_compiled_again(tmp_path):
    answer(start(NUMBA_CACHE_DIR=tmp_path))
    for suffix in "nbc", "nbi":
        (file,) = tmp_path.rglob(f"*.{suffix}")
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
        assert answer(start(NUMBA_CACHE_DIR=tmp_path))[:2] == ["3.0", "0"]
    assert answer(start(NUMBA_CACHE_DIR=tmp_path))[:2] == ["3.0", "1"]


@pytest.mark.slow
def test_a_read_only_install_and_a_changed_kernel(tmp_path):
    package = tmp_path / "site" / "cssd_xr"
    shutil.copytree(Path(cx.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "kernels" / "__pycache__"
    blocked.touch()  # A file in the folder's place stops even root.
    site = {"PYTHONPATH": package.parent}
    assert answer(start(XDG_CACHE_HOME=blocked, **site)) == ["3.0", "0", "None"]

    value, _, folder = answer(start(XDG_CACHE_HOME=tmp_path / "home", **site))
    assert (value, Path(folder).parent) == ("3.0", tmp_path / "home")
    with (package / "kernels" / "exact" / "curve.py").open("a") as file:
        file.write("# changed\n")
    assert answer(start(XDG_CACHE_HOME=tmp_path / "home", **site))[:2] == ["3.0", "0"]


def test_every_file_of_the_kernels_is_in_the_fingerprint(tmp_path, monkeypatch):
    kernels = tmp_path / "kernels"
    shutil.copytree(cache._KERNELS, kernels, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(cache, "_KERNELS", kernels)
    seen = {cache._fingerprint()}
    files = [*kernels.glob("*.py"), *kernels.glob("*/*.py")]
    for file in files:
        file.write_bytes(file.read_bytes() + b"# changed\n")
        seen.add(cache._fingerprint())
    assert len(seen) == len(files) + 1 > 30


def test_any_input_uses_the_one_signature_and_numba_is_left_as_it_was():
    y = np.asfortranarray(np.random.default_rng(0).normal(size=(30, 2)).astype("f4"))
    for x, values in (None, y[:, 0]), (np.arange(30)[::-1], y):
        cx.fit(x, values, delta=np.ones(30, int), min_size=np.int8(2))(np.float32(1), np.int8(1))
        cx.cross_validate(x, values, p=1, n_jumps=[1])
        cx.path(x, values, penalty=(1, 9))
    assert max(len(entry.signatures) for entry in jit.ENTRIES) == 1
    assert os.environ.get("NUMBA_CACHE_DIR", "") == numba.config.CACHE_DIR


@pytest.mark.parametrize("name", ["generic", None])
def test_code_for_a_generic_processor_serves_any(name, monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_NAME", name) if name else monkeypatch.delenv(
        "NUMBA_CPU_NAME", False
    )
    here = cache._fingerprint()
    monkeypatch.setattr(cache.llvm, "get_host_cpu_name", lambda: "another")
    assert (cache._fingerprint() == here) == bool(name)


def test_code_in_a_read_only_folder_is_copied_to_where_numba_reads_it(tmp_path, monkeypatch):
    built = tmp_path / "image" / f"cssd-xr-{cache._fingerprint()}"
    (built / "lean").mkdir(parents=True)
    (built / "lean" / "a.nbc").write_text("code")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(built.parent))
    monkeypatch.setenv("XDG_CACHE_HOME", str(built.parent))
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path))
    probe = cache.tempfile.TemporaryFile

    def only_temporary(dir):
        return probe(dir=dir if dir.parent == tmp_path else tmp_path / "absent")

    monkeypatch.setattr(cache.tempfile, "TemporaryFile", only_temporary)
    assert (cache._cache_folder() / "lean" / "a.nbc").read_text() == "code"
    assert cache._cache_folder() != built
