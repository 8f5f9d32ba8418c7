"""What the default rule found reaches the Dataset, the store and the terminal."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import cssd_xr as cx
from cssd_xr.cli import main
from cssd_xr.cli.spelling import with_flags
from cssd_xr.core.model import HINTS

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture
def level():
    """A clean series, one with a cycle, one with a fill value, one that gets loud, and none."""
    y = np.random.default_rng(0).normal(size=(5, 200))
    y[1] += 4 * np.sin(2 * np.pi * np.arange(200) / 20)
    y[2, ::10], y[4], y[0, 7] = -9999, np.nan, np.nan
    y[3, 130:] *= 30
    coords = {"t": ("t", np.arange(200.0), {"units": "s"})}
    return xr.DataArray(y, coords, ["site", "t"], "level", {"units": "m"})


def test_hints_are_cf_flags(level):
    hints = level.cssd.fit("t").hints
    masks = dict(zip(hints.flag_meanings.split(), hints.flag_masks, strict=True))
    assert list(masks)[:4] == ["seasonal", "filled", "discrete", "fill_value"]
    assert list(hints) == [0, masks["seasonal"], masks["fill_value"], 0, 0]
    assert not level.cssd.fit("t", penalty=20).hints.any()
    assert not level.cssd.cross_validate("t").hints.any()


def test_sample_noise_and_season_period_come_with_their_keywords(level):
    result = level.cssd.fit("t", period="auto")
    assert_allclose(result.season_period, [np.nan, 20, np.nan, np.nan, np.nan], rtol=0.02)
    assert (result.sample_noise.dtype, result.sample_noise.units) == (np.float32, "m")
    assert result.season_period.units == "s"
    assert_array_equal(result.sample_noise.notnull(), result.valid)
    assert_allclose(result.sample_noise[3, [50, 170]], [1, 30], rtol=0.25)
    plain = level.cssd.fit("t", period=20, local_noise=False)
    assert not {"sample_noise", "season_period"} & set(plain)


def test_the_reported_parameters_give_the_same_result(level):
    result = level[:4].cssd.fit("t")
    given = {"bandwidth": result.bandwidth, "penalty": result.penalty, "delta": result.noise}
    again = level[:4].cssd.fit("t", algorithm="beam", **given)
    xr.testing.assert_equal(again.drop_vars("hints"), result.drop_vars("hints"))


@pytest.mark.parametrize(
    ("method", "keywords"),
    [("cross_validate", {}), ("path", {"max_jumps": 1, "local_noise": True})],
)
def test_grids_and_paths_follow_the_noise_of_components_too(level, method, keywords):
    y = level[[0, 3]].rename(site="part") + xr.DataArray([8, 0], dims="part") * (level.t >= 60)
    y = y * xr.DataArray([1e-3, 1e3], dims="part")
    result = getattr(y.chunk().cssd, method)("t", vector_dim="part", period="auto", **keywords)
    best = result.isel(path=-1, missing_dims="ignore").compute()
    assert (best.n_jumps, best.jump_index[0], best.sample_noise.dims) == (1, 60, ("t", "part"))
    assert best.jump_size[0, 0] == pytest.approx(8e-3, rel=0.2)


def test_new_variables_give_way_to_the_labels_of_the_input(level, tmp_path):
    named = level.rename(site="hints").assign_coords(sample_noise=("hints", list("abcde")))
    result = named.cssd.fit("t")
    stored = cx.run(named, tmp_path / "out.zarr", dim="t", block_size=2)
    for each in result, stored:
        assert list(each.sample_noise.values) == list("abcde")
        assert_array_equal(each.hints_result, level.cssd.fit("t").hints)
        assert_array_equal(each.sample_noise_result, level.cssd.fit("t").sample_noise)
    assert (
        "hint in 1 series" in CliRunner().invoke(main, ["info", str(tmp_path / "out.zarr")]).output
    )


def test_a_job_and_info_show_the_hints_with_their_remedy(level, tmp_path):
    source, store = str(tmp_path / "in.nc"), str(tmp_path / "out.zarr")
    level.to_netcdf(source)
    for command in ["fit", source, store, "--dim", "t", "--keep", "jumps"], ["info", store]:
        output = " ".join(CliRunner().invoke(main, command).output.split())
        assert "seasonal hint in 1 series: a cycle was not fitted; give its length as" in output
        assert "fill_value hint in 1 series" in output
    flags = ["--dim", "t", "--overwrite", "--period", "auto", "--no-local-noise"]
    assert "seasonal" not in CliRunner().invoke(main, ["fit", source, store, *flags]).output
    assert "sample_noise" not in xr.open_zarr(store)


def test_the_accessor_warns_of_a_period_that_is_too_short(level):
    with pytest.warns(UserWarning, match="period=1 means 1 units of x") as caught:
        level.chunk().cssd.fit("t", period=1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("hint", "flags"),
    [
        ("seasonal", ["--period,", "--period auto"]),
        ("discrete", ["--delta"]),
        ("few_quiet", ["--reference", "--period", "--groups", "--pool"]),
        ("proportional", ["--family lognormal", "--family poisson"]),
        ("many_changes", ["--reference"]),
    ],
)
def test_the_remedy_of_a_hint_can_be_spelt_in_flags(hint, flags):
    advice = with_flags(HINTS[hint].advice, main.commands["fit"])
    assert "=" not in advice
    assert all(flag in advice for flag in flags)


def test_a_label_does_not_pass_for_a_variable_that_was_dropped(level):
    result = level.assign_coords(season_period=1.0).cssd.fit("t", period="auto")
    with pytest.raises(ValueError, match="needs season_period, which this result lacks"):
        result.drop_vars("season_period_result").cssd.evaluate([1.0], season=True)
