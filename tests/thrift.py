"""A pytest plugin that saves processor time. It changes no test."""

import gc
import os
import runpy
import threading
from pathlib import Path

import pytest

try:
    import fcntl
except ImportError:
    fcntl = None

STARTUP = Path(__file__).with_name("startup")
runpy.run_path(str(STARTUP / "sitecustomize.py"))
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.getenv("PYTHONPATH"), str(STARTUP)]))

# Nothing here multiplies large matrices, and the idle threads of each process would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def compile_in_turns(request, tmp_path_factory):
    """One xdist worker compiles a kernel while the others wait, and they then find it on disk.

    Numba looks into its cache only once it has the compiler's lock, so it is enough to extend
    that lock over the workers.
    """
    if fcntl is None or not hasattr(request.config, "workerinput"):
        yield
        return
    from numba.core import event

    class Turns(event.Listener):
        guard, holders = threading.Lock(), 0

        def on_start(self, _):
            with self.guard:
                if not self.holders:
                    fcntl.flock(file, fcntl.LOCK_EX)
                self.holders += 1

        def on_end(self, _):
            with self.guard:
                self.holders -= 1
                if not self.holders:
                    fcntl.flock(file, fcntl.LOCK_UN)

    with (
        (tmp_path_factory.getbasetemp().parent / "compiler.lock").open("w") as file,
        event.install_listener("numba:compiler_lock", Turns()),
    ):
        yield
