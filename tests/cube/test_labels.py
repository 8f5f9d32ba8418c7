"""Units, reference systems and awkward coordinates, on their way into a result and into Zarr."""

import pandas as pd
import pint
import pytest
import xarray as xr
from scenes import GIVEN, cube

import cssd_xr as cx

CUBE = cube()
UNITS = pint.UnitRegistry()


@pytest.mark.parametrize("lazy", [False, True])
def test_pint_arrays_keep_their_units(store, lazy):
    array = CUBE.copy(data=UNITS.Quantity((CUBE.chunk() if lazy else CUBE).data, "m"))
    expected = CUBE.cssd.fit("time", **GIVEN)
    given = GIVEN | {"delta": UNITS.Quantity(1, "cm")}
    both = xr.Dataset({"a": array, "b": array})
    for result in (
        array.cssd.fit("time", **given),
        both.cssd.fit("time", **given).isel(variable=0, drop=True),
        cx.run(array, store, dim="time", **GIVEN),
    ):
        xr.testing.assert_equal(result.jump_size.compute(), expected.jump_size)
        assert (result.jump_size.units, result.slope.units) == ("meter", "meter/d")


def test_a_crs_attribute_becomes_a_grid_mapping():
    pytest.importorskip("rioxarray")
    result = CUBE.assign_attrs(crs="+init=epsg:32633").cssd.fit("time", **GIVEN)
    assert result.n_jumps.rio.crs == "EPSG:32633"
    assert "spatial_ref" not in result.cssd.jump_table()


def test_names_with_spaces_stay_coordinates(store):
    array = CUBE.assign_coords({"land cover": ("x", list("abcd")), "row": ("y", [1, 2, 3])})
    result = cx.run(array, store, dim="time", **GIVEN)
    assert {"land cover", "row"} <= set(result.n_jumps.coords)
    assert {"land cover", "row"} <= set(xr.open_zarr(store).cssd.jump_table())


def test_any_result_is_storable(store):
    odd = {"kind": ("x", list("abab")), "the id": ("y", [1, "b", None])}
    pixels = CUBE.assign_coords(odd).stack(pixel=["y", "x"])
    result = pixels.assign_coords(kind=("pixel", pd.Categorical(pixels.kind.values))).cssd.fit(
        "time", **GIVEN
    )
    result.cssd.storable().to_zarr(store, consolidated=False)
    table = xr.open_zarr(store, consolidated=False).cssd.jump_table()
    assert table.loc[5, ["y", "kind", "the id"]].tolist() == [CUBE.y[1], "b", "b"]
    assert table.jump_size.tolist() == result.cssd.jump_table().jump_size.tolist()
