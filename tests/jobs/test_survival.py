"""Real processes that die. Each time, a resume gives the store of an undisturbed run."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from stores import FLAGS, GIVEN, assert_holds, loaded, ndvi_cube, status_chunks

import cssd_xr as cx
from cssd_xr.jobs import executors

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals"),
]

PATIENCE = 180
N_BLOCKS = 24
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


@pytest.fixture(scope="module")
def ndvi():
    array = ndvi_cube(N_BLOCKS, 80, 200)
    array[:3] = np.nan
    return array


@pytest.fixture(scope="module")
def expected(ndvi):
    return ndvi.cssd.fit("time", **GIVEN)


@pytest.fixture(scope="module")
def source(ndvi, expected, tmp_path_factory):
    """Made after `expected`, so that the jobs find the compiled code on disk."""
    path = tmp_path_factory.mktemp("input") / "cube.nc"
    ndvi.to_netcdf(path)
    return path


@pytest.fixture
def spawn(tmp_path_factory, monkeypatch):
    """Start Python modules, each in a process group that ends with the test."""
    if sys.dont_write_bytecode and not Path(xr.__spec__.cached).exists():
        # The libraries came without bytecode, so each process would spend seconds on making it.
        monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path_factory.getbasetemp() / "bytecode"))
    with contextlib.ExitStack() as stack:

        def start(*arguments, **keywords):
            command = [sys.executable, "-m", *map(str, arguments)]
            streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
            process = subprocess.Popen(command, start_new_session=True, **streams | keywords)
            stack.enter_context(process)
            stack.callback(end, process)
            return process

        def end(process):
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)

        yield start


@pytest.fixture
def start_job(spawn, source, store):
    def start(*flags, **keywords):
        return spawn(
            "cssd_xr", "fit", source, store, *FLAGS, "--block-size", 80, *flags, **keywords
        )

    return start


@pytest.fixture
def check_resume(source, store, expected):
    def check():
        assert_true_so_far(store, expected)
        assert len(status_chunks(store)) < N_BLOCKS
        cx.run(source, store, dim="time", **GIVEN)
        assert_holds(store, expected)

    return check


def wait_until(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, process.stderr and process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def last_words(process):
    """The last line on standard error, where there is no traceback."""
    errors = process.communicate(timeout=PATIENCE)[1]
    assert "Traceback" not in errors
    return errors.splitlines()[-1]


def assert_true_so_far(store, expected):
    """Every series whose status is set has all of its results."""
    stored = loaded(store)
    done = stored.status.any("x").values
    xr.testing.assert_equal(stored.isel(y=done), expected.isel(y=done))


def test_kill_9_at_several_moments(start_job, store, expected, check_resume):
    moments = [
        lambda: (store / "slope").exists(),  # while the arrays are declared
        lambda: (store / "fitted" / "c").exists(),  # within a block
        lambda: len(status_chunks(store)) >= N_BLOCKS // 2,
    ]
    for moment in moments:
        job = start_job("--threads", 2)
        wait_until(moment, job)
        job.kill()
        assert job.wait() == -signal.SIGKILL
        assert list((store / "_cssd_xr").glob("*.claim"))
        if status_chunks(store):
            assert_true_so_far(store, expected)
    check_resume()


@pytest.mark.parametrize(
    ("stop", "flags"), [(signal.SIGINT, ["--workers", 1]), (signal.SIGTERM, ["--threads", 1])]
)
def test_a_signal_stops_the_job_and_frees_the_store(start_job, store, check_resume, stop, flags):
    job = start_job(*flags)
    wait_until(lambda: status_chunks(store), job)
    os.killpg(job.pid, stop)  # as a terminal does
    assert last_words(job) == "Stopped. The same command resumes the job."
    assert job.returncode == 128 + stop
    assert not list((store / "_cssd_xr").glob("*.claim"))
    check_resume()


def test_a_second_job_is_refused_while_the_first_lives(start_job, source, store, expected):
    job = start_job("--threads", 1)
    wait_until(lambda: status_chunks(store), job)
    job.send_signal(signal.SIGSTOP)
    with pytest.raises(RuntimeError, match=f"in use by process {job.pid}"):
        cx.run(source, store, dim="time", overwrite=True, **GIVEN)
    job.send_signal(signal.SIGCONT)
    assert last_words(job).startswith("Fitting: 100%")
    assert_holds(store, expected)


def test_a_write_that_fails_part_way(start_job, store, check_resume):
    def limit_file_size():  # The blocks without data fit, and the curves of the others do not.
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    # The limit would also cut short any bytecode that the job caches, and break later imports.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    job = start_job("--threads", 1, preexec_fn=limit_file_size, env=environment)
    message = last_words(job)
    assert job.returncode == 1
    assert "File too large" in message and "the same command or call resumes" in message
    assert len(status_chunks(store)) == 3
    check_resume()


def test_a_killed_worker_of_a_cluster_on_loopback(start_job, store, expected):
    job = start_job("--workers", 2)
    wait_until(lambda: len(status_chunks(store)) >= 5, job)
    parent = psutil.Process(job.pid)
    workers = [child for child in parent.children() if child.net_connections()]
    listening = {
        connection.laddr.ip
        for process in (parent, *workers)
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    }
    workers[0].kill()
    assert listening == {"127.0.0.1"}
    last_words(job)
    assert job.returncode == 0
    assert_holds(store, expected)


def test_a_scheduler_that_goes_away(spawn, start_job, store, tmp_path, check_resume):
    file = tmp_path / "scheduler.json"
    common, quiet = [*LOOPBACK, "--scheduler-file", file], {"stderr": subprocess.DEVNULL}
    scheduler = spawn("dask", "scheduler", "--port", 0, *common, **quiet)
    spawn("dask", "worker", "--nthreads", 1, "--no-nanny", *common, **quiet)
    wait_until(file.exists, scheduler)
    job = start_job("--scheduler", file)
    wait_until(lambda: len(status_chunks(store)) >= 5, job)
    scheduler.kill()
    assert "has gone away" in last_words(job)
    assert job.returncode == 1
    check_resume()


def test_an_unreachable_scheduler(source, store, check_resume, monkeypatch):
    monkeypatch.setattr(executors, "CONNECT_SECONDS", 1)
    with socket.socket() as closed:  # Bound, so that nobody else has the port, but not listening.
        closed.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*closed.getsockname())
        with pytest.raises(ConnectionError, match=f"No scheduler answered at {address}"):
            cx.run(source, store, dim="time", scheduler=address, **GIVEN)
    with pytest.raises(FileNotFoundError, match="neither a scheduler file nor an address"):
        cx.run(source, store, dim="time", scheduler=str(store / "absent.json"), **GIVEN)
    check_resume()
