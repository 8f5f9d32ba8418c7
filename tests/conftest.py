import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

# The first example of a test may have to wait for the compiler.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("CSSD_XR_EXAMPLES", "150")),
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_itemcollected(item):
    if "records" in getattr(item, "fixturenames", ()):
        item.add_marker("slow")


@pytest.fixture(scope="session")
def records():
    """The folder of real records, which is not part of the project."""
    folder = Path(os.environ.get("CSSD_XR_RECORDS", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real records are absent; set CSSD_XR_RECORDS")
    return folder


@pytest.fixture
def store(tmp_path):
    return tmp_path / "result.zarr"


@pytest.fixture
def eager_staging(monkeypatch):
    """A job regroups even a tiny cube, in slabs of seven images of 6 × 8."""
    monkeypatch.setattr("cssd_xr.jobs.staging.SMALL_VALUES", 0)
    monkeypatch.setattr("cssd_xr.jobs.staging.SLAB_VALUES", 7 * 6 * 8)


@pytest.fixture
def hasty(monkeypatch):
    """Retries follow each other at once."""
    monkeypatch.setattr("cssd_xr.io.locations.FIRST_PAUSE", 1e-5)
    monkeypatch.setattr("cssd_xr.io.locations.OUTAGE", 0.0)
