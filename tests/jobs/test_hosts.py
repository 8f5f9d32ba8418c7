"""A scheduler, two workers, an S3 server and the job, each on a host of its own.

The hosts are network namespaces that are joined by a bridge in a further one, and reach nothing
else. They have no folder in common, so input and output lie on S3.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
import uuid

import pytest
from stores import FLAGS

pytestmark = pytest.mark.slow

PATIENCE = 300
N_BLOCKS = 16
HOSTS = {name: f"10.77.0.{k}" for k, name in enumerate(["s3", "head", "one", "two", "job"], 1)}

# Its objects stay in memory while it does not listen.
SERVER = f"""
import logging, sys
from moto.server import ThreadedMotoServer
logging.getLogger("werkzeug").disabled = True
while True:
    server = ThreadedMotoServer("{HOSTS["s3"]}", 9000, verbose=False)
    server.start()
    print("up", flush=True), sys.stdin.readline()
    server.stop(), server._server.server_close()
    print("down", flush=True), sys.stdin.readline()
"""

# Evaluates a line at a time, on a host that sees the S3 server.
OBSERVER = f"""
import sys, fsspec, xarray as xr, cssd_xr as cx
from distributed import Client
s3 = fsspec.filesystem("s3", use_listings_cache=False)
s3.mkdir("bucket")
cube = cx.datasets.cube({N_BLOCKS}, 20, 100).ndvi.chunk(y=1)
cube.to_zarr("s3://bucket/cube.zarr", consolidated=False)
client = Client("tcp://{HOSTS["head"]}:8786", timeout={PATIENCE}, set_as_default=False)
load = lambda name: xr.open_zarr(f"s3://bucket/{{name}}", chunks=None).compute()
for line in sys.stdin:
    print(eval(line), flush=True)
"""


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


class Network(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.prefix = folder, f"cssd-{uuid.uuid4().hex[:8]}-"
        self.hub, self.workers = self.prefix + "hub", {}

    def wire(self):
        for name in "hub", *HOSTS:
            ip("netns", "add", self.prefix + name)
            self.callback(ip, "netns", "delete", self.prefix + name)
        ip("-n", self.hub, "link", "add", "bridge0", "up", "type", "bridge")
        for name, address in HOSTS.items():
            host, cable = self.prefix + name, ["type", "veth", "peer", "name", "eth0", "netns"]
            ip("-n", self.hub, "link", "add", f"to-{name}", "up", "master", "bridge0", *cable, host)
            ip("-n", host, "address", "add", f"{address}/24", "dev", "eth0")
            for device in "eth0", "lo":
                ip("-n", host, "link", "set", device, "up")

    def start(self, host, *arguments):
        (folder := self.folder / host).mkdir(exist_ok=True)
        hidden = ("AWS_", "DASK_", "FSSPEC_")
        environment = {
            name: value
            for name, value in os.environ.items()
            if not (name.startswith(hidden) or name.lower().endswith("_proxy"))
        }
        environment |= dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], "dummy")
        environment |= dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"], "absent")
        environment |= {
            "AWS_ENDPOINT_URL": f"http://{HOSTS['s3']}:9000",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_MAX_ATTEMPTS": "1",
            "TMPDIR": str(folder),
        }
        command = ["ip", "netns", "exec", self.prefix + host, sys.executable, *map(str, arguments)]
        log = self.enter_context((folder / "log").open("a"))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log, "text": True}
        process = self.enter_context(
            subprocess.Popen(command, env=environment, cwd=folder, **pipes)
        )
        self.callback(process.kill)
        return process

    def add_worker(self, name):
        listening = ["--host", HOSTS[name], "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        own = ["--nthreads", 1, "--no-nanny", "--name", name]
        self.workers[name] = self.start(
            name, "-m", "dask", "worker", f"tcp://{HOSTS['head']}:8786", *own, *listening
        )

    def boot(self):
        self.server = self.start("s3", "-c", SERVER)
        listening = [
            "--host",
            HOSTS["head"],
            "--dashboard-address",
            "127.0.0.1:0",
            "--no-dashboard",
        ]
        self.start("head", "-m", "dask", "scheduler", *listening)
        assert self.server.stdout.readline() == "up\n"
        self.observer = self.start("job", "-c", OBSERVER)

    def ask(self, question):
        return tell(self.observer, question)

    def wait_until(self, question):
        deadline = time.monotonic() + PATIENCE
        while self.ask(question) != "True":
            assert time.monotonic() < deadline and self.observer.poll() is None, self.log("job")
            time.sleep(0.05)

    def log(self, host):
        return (self.folder / host / "log").read_text()

    def run_job(self, name, disturb=None):
        for worker in "one", "two":
            if worker not in self.workers or self.workers[worker].poll() is not None:
                self.add_worker(worker)
        self.wait_until("len(client.nthreads()) == 2")
        paths = "s3://bucket/cube.zarr", f"s3://bucket/{name}"
        where = "--block-size", 20, "--scheduler", f"tcp://{HOSTS['head']}:8786"
        job = self.start("job", "-m", "cssd_xr", "fit", *paths, *FLAGS, *where)
        if disturb:
            done = f"len(s3.find('bucket/{name}/status/c'))"
            self.wait_until(f"{done} >= 2")
            assert int(self.ask(done)) < N_BLOCKS
            disturb(self)
        assert job.wait(PATIENCE) == 0, self.log("job")
        assert f"{N_BLOCKS * 20} ok" in job.stdout.read()


def tell(process, line=""):
    print(line, file=process.stdin, flush=True)
    return process.stdout.readline().strip()


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    if not (hasattr(os, "geteuid") and os.geteuid() == 0 and shutil.which("ip")):
        pytest.skip("making network namespaces needs root, Linux and iproute2")
    with Network(tmp_path_factory.mktemp("hosts")) as network:
        try:
            network.wire()
        except subprocess.CalledProcessError as error:
            pytest.skip(f"this machine allows no network namespaces: {error.stderr.decode()}")
        network.boot()
        yield network


def cut_a_link(network):
    ip("-n", network.hub, "link", "set", "to-one", "down")
    time.sleep(8)
    ip("-n", network.hub, "link", "set", "to-one", "up")


def kill_a_worker(network):
    network.workers["two"].send_signal(signal.SIGKILL)
    network.workers["two"].wait()


def stop_the_server(network):
    assert tell(network.server) == "down"
    time.sleep(12)
    assert tell(network.server) == "up"


def test_each_store_equals_that_of_an_undisturbed_run(network):
    network.run_job("calm.zarr")
    for disturb in cut_a_link, stop_the_server, kill_a_worker:
        network.run_job(name := f"{disturb.__name__}.zarr", disturb)
        assert network.ask(f"load('{name}').identical(load('calm.zarr'))") == "True"
