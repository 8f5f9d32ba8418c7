"""Maps, histograms, score surfaces, paths and whole figures."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from artists import close_figures, colours_of, legend_texts, line, texts, tick_texts  # noqa: F401

import cssd_xr as cx
from cssd_xr.datasets import cube, heavisine
from cssd_xr.plotting import plot_overview, plot_result

nan = np.nan
JUMP_VARIABLES = ["n_jumps", "jump_location", "jump_size"]


@pytest.fixture(scope="module")
def stairs():
    """Six series: flat, missing, and four with known steps."""
    t = np.arange(40.0)
    rows = [
        [0 * t, nan * t, 2.0 * (t >= 10)],
        [1.0 * (t >= 10) - 3 * (t >= 30), 4.0 * (t >= 20), -1.0 * (t >= 20)],
    ]
    return xr.DataArray(rows, {"y": [0, 1], "x": [0, 1, 2], "t": t}, attrs={"units": "mm"})


def fitted(array, **keywords):
    return array.cssd.fit("t", model="constant", delta=0.1, penalty=10, **keywords)


@pytest.mark.parametrize(
    ("what", "expected"),
    [
        ("n_jumps", [[nan, nan, 1], [2, 1, 1]]),
        ("jump_location", [[nan, nan, 9.5], [29.5, 19.5, 19.5]]),
        ("jump_size", [[nan, nan, 2], [-3, 4, -1]]),
    ],
)
def test_maps(stairs, what, expected):
    lazy = fitted(stairs.transpose("x", "t", "y").chunk(x=2))[JUMP_VARIABLES]
    for result in fitted(stairs), lazy, fitted(stairs, jump_slots=1):
        ax = result.cssd.plot_map(what)
        failed, values = map(colours_of, ax.collections)
        np.testing.assert_allclose(values, expected)
        assert failed.tolist() == [[0, 1, 0], [0, 0, 0]]
        assert legend_texts(ax) == ["no jump", "no fit"]


def test_the_size_of_a_vector_is_its_length(stairs):
    vectors = stairs * xr.DataArray([3, 4], dims="component")
    ax = fitted(vectors, vector_dim="component").cssd.plot_map("jump_size")
    np.testing.assert_allclose(colours_of(ax.collections[1])[1], [15, 20, 5])


def test_stations_by_name_and_by_place(stairs):
    stations = xr.DataArray(stairs.values.reshape(6, -1), {"id": list("abcdef"), "t": stairs.t})
    ax = fitted(stations).cssd.plot_map()
    assert tick_texts(ax.yaxis) == list("abcdef")
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), [0, nan, 1, 2, 1, 1])
    assert line(ax, "no fit").get_ydata() == [1]

    placed = stations.assign_coords(lon=("id", np.arange(6.0)), lat=("id", np.arange(6.0) ** 2))
    quiet, jumping = fitted(placed).cssd.plot_map("jump_size").collections
    assert jumping.get_offsets().tolist() == [[2, 4], [3, 9], [4, 16], [5, 25]]
    np.testing.assert_allclose(colours_of(jumping), [2, -3, 4, -1])
    assert len(np.unique(quiet.get_facecolors(), axis=0)) == 2


def test_a_reopened_store_of_jumps_in_a_calendar(stairs, tmp_path):
    time = xr.date_range("2001", periods=40, freq="YS", calendar="360_day", use_cftime=True)
    result = fitted(stairs.assign_coords(t=time).chunk(x=2))[JUMP_VARIABLES]
    result.to_zarr(tmp_path / "r.zarr", consolidated=False)
    result = xr.open_zarr(tmp_path / "r.zarr", consolidated=False)
    mesh = result.cssd.plot_map("jump_location").collections[1]
    np.testing.assert_allclose(colours_of(mesh)[1] / 360 + 1970, [2030.5, 2020.5, 2020.5])
    assert "2020" in tick_texts(mesh.colorbar.ax.yaxis)
    ax = result.cssd.plot_histogram()
    assert ax.get_title() == "5 jumps in 5 series"
    assert "2020" in tick_texts(ax.xaxis)


def test_histogram_counts_jumps_that_found_no_slot(stairs):
    result = fitted(stairs.chunk(x=1), jump_slots=1)
    counts, edges, _ = result.cssd.plot_histogram().patches[0].get_data()
    assert dict(zip(edges[:-1][counts > 0], counts[counts > 0], strict=True)) == {
        9: 2,
        19: 2,
        29: 1,
    }
    title = result[JUMP_VARIABLES].cssd.plot_histogram().get_title()
    assert title == "4 jumps in 5 series, and 1 more that had no slot"


def test_an_empty_histogram_leaves_a_shared_axis_alone(stairs):
    full, empty = plt.subplots(2, sharey=True)[1]
    fitted(stairs).cssd.plot_histogram(full)
    assert texts(fitted(0 * stairs).cssd.plot_histogram(empty)) == ["No series has a jump."]
    assert full.get_ylim()[1] >= 2


def test_scores_are_sorted_and_the_choice_is_marked():
    x, y, *_ = heavisine(200)
    grid = {"bandwidth": [np.inf, 0.02, 0.005], "penalty": [np.inf, 5, 20]}
    cv = cx.cross_validate(x, y, **grid)
    result = xr.DataArray(y, {"x": x}).chunk().cssd.cross_validate("x", **grid)
    for ax in cv.plot(), result.cssd.plot_cv():
        cells, star = ax.collections
        assert tick_texts(ax.yaxis) == ["0.005", "0.02", "∞"]
        assert tick_texts(ax.xaxis) == ["5", "20", "∞"]
        order = np.ix_(*(np.argsort(values) for values in cv.grid.values()))
        np.testing.assert_allclose(colours_of(cells), cv.score[order])
        column, row = star.get_offsets()[0].astype(int)
        assert colours_of(cells)[row, column] == pytest.approx(cv.best_score)


def test_values_of_p_keep_their_nines_and_one_row_is_a_line():
    x, y, *_ = heavisine(100)
    ax = cx.cross_validate(x, y, p=[0, 0.999, 0.99995, 1], gamma=[1, 1234.5]).plot()
    assert tick_texts(ax.yaxis) == ["0", "0.999", "0.99995", "1"]
    cv = cx.cross_validate(x, y, model="constant", n_jumps=[0, 4, 8])
    np.testing.assert_allclose(cv.plot().lines[0].get_ydata(), cv.score[0])


@pytest.mark.parametrize("keywords", [{}, {"p": [0.001, 0.1]}, {"x": "own"}])
def test_the_mean_surface_leaves_out_failed_series(keywords):
    ndvi = cube(3, 3, 60).ndvi
    ndvi[0, 0] = nan
    ndvi["own"] = ("x", "time"), np.outer([1.0, 2.0, 3.0], np.arange(60))
    result = ndvi.cssd.cross_validate("time", **keywords)
    cells, choices = result.cssd.plot_cv().collections
    np.testing.assert_allclose(colours_of(cells), result.cv_score.mean(["y", "x"]))
    assert (choices.get_offsets() % 1 == 0).all()
    assert texts(result.isel(y=0, x=0).cssd.plot_cv()) == ["No series has a score."]


def test_path_steps_lie_at_the_penalties_where_the_optimum_changes():
    y, keywords = [0, 0, 3, 3, 4, 4], {"model": "constant", "delta": 1, "max_jumps": 2}
    result = xr.DataArray(y, dims="t").chunk().cssd.path("t", **keywords)
    for ax in cx.path(None, y, **keywords).plot(), result.cssd.plot_path():
        left, right = ax.get_xlim()
        expected = [[right, 0], [49 / 3, 0], [49 / 3, 1], [1, 1], [1, 2], [left, 2]]
        np.testing.assert_allclose(ax.lines[0].get_xydata(), expected)


def titles(figure):
    figure.canvas.draw()
    return [ax.get_title() for ax in figure.axes if ax.get_title()]


@pytest.mark.slow
def test_plot_result_picks_its_panels(stairs):
    result = fitted(stairs)
    maps = ["Number of jumps", "Location of the largest jump", "Size of the largest jump"]
    assert titles(plot_result(result)) == [*maps, "5 jumps in 5 series"]
    assert titles(plot_result(result.isel(y=1))) == [*maps, "4 jumps in 3 series"]
    assert titles(plot_result(fitted(0 * stairs))) == [*maps, "0 jumps in 5 series"]
    assert titles(plot_result(result[["n_jumps"]])) == maps[:1]
    assert titles(plot_result(fitted(stairs.expand_dims(z=2)))) == ["10 jumps in 10 series"]
    assert titles(plot_result(result.isel(y=1, x=0), stairs)) == ["y = 1, x = 0: 2 jumps"]
    assert titles(plot_result(result[JUMP_VARIABLES].isel(y=1, x=0))) == ["2 jumps in 1 series"]
    assert titles(plot_overview(result, stairs)) == ["y = 1, x = 1: 1 jump", *maps]


def test_plot_result_adds_the_surface_or_the_path():
    ndvi = cube(3, 3).ndvi
    cv = ndvi[1, 1].cssd.cross_validate("time", bandwidth=["200D", "1D"], penalty=[50])
    assert titles(plot_result(cv, ndvi))[1] == "Chosen: bandwidth = 200, penalty = 50"
    path = ndvi.cssd.path("time", penalty=(8, 1e4))
    assert titles(plot_result(path)) == ["Optimal number of jumps in 9 series"]
    series, steps = titles(plot_result(path.isel(y=1, x=1), ndvi))
    assert (series[-6:], steps) == ("1 jump", "Optimal number of jumps")


def test_stacked_pixels():
    pixels = cube(2, 2, 60).ndvi.stack(pixel=["y", "x"])
    figure = plot_result(pixels.cssd.cross_validate("time", penalty=[np.inf], pool="pixel"))
    assert "0 jumps in 4 series" in titles(figure)
    assert figure.axes[0].collections[0].get_offsets().tolist() == [
        [0, 0],
        [30, 0],
        [0, 30],
        [30, 30],
    ]


def test_bad_requests_name_their_remedy(stairs):
    result = fitted(stairs)
    for message, call in [
        ("what='size'.*'jump_size'", lambda: result.cssd.plot_map("size")),
        ("holds one. Use plot", result.isel(y=0, x=0).cssd.plot_map),
        (r"result.isel\(z=0\)", fitted(stairs.expand_dims(z=2, axis=2)).cssd.plot_map),
        ("needs jump_size", lambda: result[["n_jumps"]].cssd.plot_map("jump_size")),
        ("every slot", lambda: result.isel(jump=0).cssd.plot_map("jump_size")),
        ("every slot", result.isel(jump=0).cssd.plot_histogram),
        ("Use cross_validate", result.cssd.plot_cv),
        ("Use da.cssd.path", result.cssd.plot_path),
        ("Fit first", lambda: plot_result(stairs.to_dataset(name="a"))),
        ("labels along 't'", lambda: plot_result(result.isel(y=0, x=0), stairs[..., 1:])),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert not plt.get_fignums()
