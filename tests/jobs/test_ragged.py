"""A table of very unequal series is fitted by length, with the result of the padded whole."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from stores import status_chunks

import cssd_xr as cx
from cssd_xr.readers.tables import series

TABLE = {"dim": "day", "series": "id"}


@pytest.fixture
def table(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(series, "_LAZY_BYTES", 0)
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, 9, 400)
    lengths[[3, 4, 300, 399]] = 1500, 40, 700, 90
    step = np.concatenate([np.arange(n) for n in lengths])
    frame = pd.DataFrame({"id": np.repeat([f"s{k:03}" for k in range(400)], lengths)})
    frame["day"] = pd.Timestamp("2000-01-01") + pd.to_timedelta(3 * step, "D")
    for name in "ab":
        frame[name] = rng.normal(size=len(step)) + 9 * (step // 350 % 2)
    frame.to_csv("long.csv", index=False)
    return "long.csv"


@pytest.mark.parametrize(
    "keywords",
    [
        {"var": "a", "period": "30D"},
        {"var": ["a", "b"], "model": "constant", "penalty": 20},
        {"var": ["a", "b"], "shared_jumps": True, "bandwidth": "90D", "n_jumps": 20},
        {"var": "a", "covariates": ["b"], "jump_slots": 2},
    ],
)
def test_the_store_holds_what_the_accessor_gives(table, keywords):
    stored = cx.run(table, "out.zarr", **TABLE, **keywords)
    whole = (
        cx.read(table, **TABLE, var=["a", "b"]).compute().cssd.fit("sample", x="day", **keywords)
    )
    assert stored.fitted.chunksizes["sample"][0] == 512
    xr.testing.assert_equal(stored.compute(), whole)
    assert stored.cssd.jump_table().to_csv() == whole.cssd.jump_table().to_csv()
    day = np.datetime64("2000-01-05")
    xr.testing.assert_equal(stored.cssd.evaluate(day).compute(), whole.cssd.evaluate(day))


def test_padding_is_not_written_and_a_job_resumes(table, tmp_path):
    whole = cx.run(table, "out.zarr", **TABLE, var="a").compute()
    assert len(list(tmp_path.glob("out.zarr/fitted/c/*/*"))) == 3 + 2
    status_chunks(tmp_path / "out.zarr")[0].unlink()
    xr.testing.assert_identical(cx.run(table, "out.zarr", **TABLE, var="a").compute(), whole)
