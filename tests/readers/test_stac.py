"""STAC items, from files and from a server on loopback that wants a token."""

import json
import logging
import subprocess
import sys
import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import pystac
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import cssd_xr as cx
from cssd_xr.cli import main

DAYS = pd.date_range("2020-01-10 10:00", periods=36, freq="30D")
NDMI = "ndmi=(nir - swir16) / (nir + swir16)"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def asset(name, pixels, column=0, size=10, **band):
    place = rasterio.Affine(size, 0, 600000 + 10 * column, 0, -size, 5000040)
    shape, how = pixels.shape, {"crs": "EPSG:32633", "transform": place, "dtype": pixels.dtype}
    with rasterio.open(f"{name}.tif", "w", "GTiff", *shape[::-1], 1, **how) as file:
        file.write(pixels, 1)
    own = {"href": f"{name}.tif", "type": "image/tiff", "raster:bands": [{"nodata": 0} | band]}
    return own | {"proj:shape": shape, "proj:transform": list(place)[:6]}


def item(name, time, assets, **properties):
    properties |= {"datetime": f"{time:%Y-%m-%dT%H:%M:%SZ}", "proj:epsg": 32633}
    return {"type": "Feature", "id": name, "properties": properties, "assets": assets}


def forest(days=DAYS):
    """Two tiles of 4 × 6 pixels that overlap by 2. Columns 3 to 6 are cleared in June 2021."""
    items = []
    for k, day in enumerate(days):
        nir = 0.3 + np.random.default_rng(k).normal(0, 0.003, (4, 10))
        nir[:, 3:7] -= 0.15 * (day > pd.Timestamp("2021-06-01"))
        offset, clouds = -0.1 * (day.year > 2021), np.full((2, 5), 4, "u1")
        clouds[k % 2, k % 5] = 9
        packing = {"scale": 1e-4, "offset": offset}
        for column in 0, 4:
            name, coarse = f"{k}-{column}", slice(column // 2, column // 2 + 3)
            stored = (1e4 * (nir[:, column : column + 6] - offset)).round().astype("u2")
            stored[:, 4:] *= column > 0  # The first tile lacks what the second has too.
            swir = np.full((2, 3), 1e4 * (0.1 - offset)).round().astype("u2")
            assets = {"B08": asset(f"{name}-nir", stored, column, **packing)}
            assets["B08"]["eo:bands"] = [{"name": "B08", "common_name": "nir"}]
            assets["swir16"] = asset(f"{name}-swir", swir, column, 20, **packing)
            assets["scl"] = asset(f"{name}-scl", clouds[:, coarse], column, 20)
            items.append(item(name, day + pd.Timedelta(seconds=column), assets))
    return items


def save(items, name="items.json"):
    Path(name).write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    return name


def cssd_xr(*words, code=0):
    outcome = CliRunner().invoke(main, [each for word in words for each in _split(word)])
    assert outcome.exit_code == code, outcome.output
    return outcome.output


def _split(word):
    return [word] if word == NDMI else word.split()


def test_items_are_unpacked_masked_and_joined_by_day():
    items, how = forest(), {"index": NDMI, "mask": "scl", "mask_values": 9}
    ndmi = cx.read(save(items), "time", **how).ndmi.load()
    assert_array_equal(ndmi.time, DAYS.normalize())
    assert_array_equal(ndmi.x, 600005 + 10 * np.arange(10))
    assert (ndmi.isnull().sum(["y", "x"]) == 4).all()
    cleared = (ndmi.time > np.datetime64("2021-06")) & (abs(ndmi.x - 600050) < 20)
    assert abs(ndmi - xr.where(cleared, 0.2, 0.5)).max() < 0.05
    whole = {"stac_version": "1.0.0", "geometry": None, "links": []}
    objects = [pystac.Item.from_dict(each | whole) for each in items]
    for source in items, objects, pystac.ItemCollection(objects), {"features": items[::-1]}:
        xr.testing.assert_equal(cx.read(source, "time", **how).ndmi, ndmi)
    part = cx.read(items, "time", **how, months=[6, 7], bounds=[600020, 5000000, 600080, 5000020])
    xr.testing.assert_equal(part.ndmi, ndmi[ndmi.time.dt.month.isin([6, 7]), 2:, 2:8])


def test_from_a_search_to_hectares_and_polygons():
    flags = "--mask scl --mask-values 3,8,9,10 --months 1,2,3,4,5,6,7,8,9 --pool all"
    cssd_xr(f"fit {save(forest())} out.zarr --dim time --index", NDMI, flags)
    cssd_xr("areas out.zarr --direction down --min-change 0.1 -o hectares.csv")
    assert_allclose(pd.read_csv("hectares.csv"), [[2021, 0.16, 16]], rtol=1e-3)
    assert "Wrote 1 patches" in cssd_xr("patches out.zarr --direction down --min-patch 6 -o a.gpkg")
    assert "shows no data" not in cssd_xr("plot out.zarr -o a.png --sel x=600045 --sel y=5000035")


def test_a_monitor_takes_only_new_items_and_a_second_tile():
    items = forest()
    for count, said in (
        (64, "Updated"),
        (64, "Nothing is new"),
        (65, "6 samples"),
        (72, "New: 3 dates"),
    ):
        output = cssd_xr(f"monitor {save(items[:count])} s.zarr --dim time --var swir16")
        assert said in output and "Warning" not in output
    assert (xr.open_zarr("s.zarr").n_valid == 36).all()


@pytest.mark.parametrize(("more", "value"), [({}, 500), ({"product": "none"}, 1500)])
def test_sentinel_2_without_a_stated_offset_goes_by_its_baseline(more, value):
    pixels, name = np.array([[1500, 65535]], "u2"), "S2B_MSIL2A_20220413T100359_R122_T33UUP"
    items = [
        item(name, DAYS[0], {"B04": asset("a", pixels)}, **{"s2:processing_baseline": "04.00"})
    ]
    values = cx.read(items, "time", **more).B04.values.ravel()
    assert values[0] == value and np.isnan(values[1]) == (value == 500)


@pytest.mark.parametrize(
    ("content", "keywords", "message"),
    [
        ("[1, 2", {}, "is not JSON"),
        ('{"a": 1}', {}, "holds no STAC items"),
        ('{"features": []}', {}, "is empty"),
        (None, {"var": "red"}, "'red' is no band of the items. Choose among B08, swir16, scl"),
    ],
)
def test_what_is_no_search_is_refused(content, keywords, message):
    Path(save(forest(DAYS[:1]))).write_text(content or Path("items.json").read_text())
    with pytest.raises(ValueError, match=message):
        cx.read("items.json", "time", **keywords)


SERVER = """
import http.server, pathlib
class Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_): pass
    def do_GET(self):
        name, _, query = self.path[1:].partition("?")
        if not pathlib.Path(name).is_file() or "sig=SECRET" not in query:
            return self.send_error(403 if "sig" in query else 404)
        body = whole = pathlib.Path(name).read_bytes()
        self.send_response(206 if self.headers["Range"] else 200)
        if span := self.headers["Range"]:
            start, stop = span[6:].split("-")
            body = whole[int(start) : int(stop or len(whole)) + 1]
            last = int(start) + len(body) - 1
            self.send_header("Content-Range", f"bytes {start}-{last}/{len(whole)}")
        for header in ("Content-Length", len(body)), ("Accept-Ranges", "bytes"), ("ETag", "a"):
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body * (self.command == "GET"))
    do_HEAD = do_GET
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
print(server.server_port, flush=True)
server.serve_forever()
"""


@pytest.fixture
def server(folder, monkeypatch):
    """In a process of its own, since GDAL may hold Python's lock while it waits."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("cssd_xr.io.locations.RETRIES", 0)
    with subprocess.Popen([sys.executable, "-c", SERVER], stdout=subprocess.PIPE) as process:
        yield f"http://127.0.0.1:{int(process.stdout.readline())}"
        process.kill()


@pytest.mark.parametrize("kind", ["items", "rasters", "csv", "nc"])
def test_a_token_reaches_no_store_log_or_error_and_a_new_one_resumes(kind, server, caplog):
    items, options = forest(DAYS[:6]), {"dim": "time", "var": "swir16"}
    if kind == "rasters":
        for k, day in enumerate(DAYS[:6]):
            Path(f"{k}-0-swir.tif").rename(f"swir16_{day:%Y-%m-%d}.tif")

    table = xr.DataArray(np.arange(6.0) % 4, {"time": DAYS[:6]}, name="swir16")
    table.to_netcdf("a.nc"), table.to_series().to_csv("a.csv")

    def signed(token):
        query = f"?st=2020-01-01T00%3A00Z&sig={token}/%2B"
        if kind == "rasters":
            return [f"{server}/swir16_{day:%Y-%m-%d}.tif{query}" for day in DAYS[:6]]
        if kind != "items":
            return f"{server}/a.{kind}{query}"
        text = json.dumps(items).replace('"href": "', f'"href": "{server}/')
        return save(json.loads(text.replace(".tif", f".tif{query}")))

    caplog.set_level(logging.INFO)
    with pytest.raises(OSError) as caught:
        cx.run(signed("EXPIRED"), "out.zarr", **options)
    assert "sig=" not in "".join(traceback.format_exception(caught.value, limit=0)) + caplog.text
    assert (cx.run(signed("SECRET1"), "out.zarr", **options).n_valid == 6).all()
    cx.run(signed("SECRET2"), "out.zarr", **options)
    assert "Nothing is left to do" in caplog.text and "sig=" not in caplog.text
    files = filter(Path.is_file, Path("out.zarr").rglob("*"))
    assert not any(b"sig=" in file.read_bytes() for file in files)


@pytest.mark.slow
def test_workers_read_items_and_correct_takes_the_same_index():
    cssd_xr(f"fit {save(forest())} out.zarr --dim time --workers 2 --block-size 20 --index", NDMI)
    cssd_xr("correct out.zarr items.json -o corrected.nc")
    assert xr.load_dataset("corrected.nc").ndmi.std("time").max() < 0.05
