"""A pytest plugin that saves processor time."""

import asyncio
import gc
import os
import runpy
import threading
from collections import defaultdict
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


def pytest_addoption(parser):
    parser.addoption(
        "--cases",
        type=int,
        metavar="N",
        help="Run at most N cases of each test, evenly spread, but all of those in tests/released.",
    )


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if (most := config.getoption("cases")) is None:
        return
    tests = defaultdict(list)
    for item in items:
        tests[item.nodeid.partition("[")[0]].append(item)
    kept = {cases[-1 - k * len(cases) // most] for cases in tests.values() for k in range(most)}
    kept |= {item for item in items if item.path.parent.name == "released"}
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def pytest_collection_finish():
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_sessionfinish():
    """Or pytest's last collections of garbage would walk through all that Numba has made."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def compiled_once(request, tmp_path_factory):
    """The first xdist worker compiles for all, and the others wait and find the code on disk.

    Entry points share their inner kernels, but only within a process. So workers that divided the
    entry points among them would still do much of the work twice.
    """
    if fcntl is not None and hasattr(request.config, "workerinput"):
        with (tmp_path_factory.getbasetemp().parent / "compiler.lock").open("w") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            use_every_entry_point()


def use_every_entry_point():
    from cssd_xr.api.precompile import FEATURES

    for use in FEATURES.values():
        use()


@pytest.fixture(scope="session", autouse=True)
def zarr_in_one_thread():
    """Zarr hands each file and each codec to a further thread, which costs more than a tiny chunk.

    The processes that tests start keep Zarr as it is.
    """
    to_thread = asyncio.to_thread

    async def in_place(function, /, *arguments, **keywords):
        if threading.current_thread().name == "zarr_io":
            return function(*arguments, **keywords)
        return await to_thread(function, *arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(asyncio, "to_thread", in_place)
        yield
