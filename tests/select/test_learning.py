"""Scores against labels, and parameters that are learnt from them."""

import itertools
import tomllib
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from artists import close_figures  # noqa: F401
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

import cssd_xr as cx
from cssd_xr.cli import main

EXACT = {"model": "constant", "penalty": 1, "delta": 0.1}
SMALL = {"model": ["constant", "spline"], "bandwidth": [8, 24], "penalty": [8, 20, 60, 200, 900]}
NAN = np.nan


def stairs(*jumps, sites=None):
    """A series of 40 samples for each list of `jump_index`."""
    steps = [np.isin(np.arange(40), own).cumsum() for own in jumps]
    coords = {
        "station": list("abcdefgh")[: len(jumps)],
        "t": np.arange(40) if sites is None else sites,
    }
    return xr.DataArray(np.array(steps, float), coords)


def frame(*rows):
    return pd.DataFrame(rows, columns=["station", "earliest", "latest", "n_jumps"][: len(rows[0])])


def counts(score):
    return [
        int(score[name]) for name in ("hits", "false_jumps", "misses", "wrong_windows", "windows")
    ]


LABELS = frame(
    ("a", 3, 6, 1),  # a hit, and a second jump
    ("a", 18, 22, NAN),  # neither way
    ("a", 28, 32, 1),  # missed
    ("b", 8, 12, 0),
    ("b", 20, 30, 2),
    ("c", NAN, NAN, NAN),
)


@pytest.fixture(scope="module")
def result():
    return stairs([4, 6, 20, 35], [10, 22, 26], [15], [7]).cssd.fit("t", **EXACT)


def test_each_jump_and_window_counts_as_documented(result):
    score = result.cssd.score(LABELS)
    assert counts(score) == [3, 4, 1, 3, 4]
    shares = [float(score[name]) for name in ("precision", "recall", "f1", "label_error")]
    assert shares == pytest.approx([3 / 7, 3 / 4, 6 / 11, 3 / 4])
    assert counts(result.chunk(station=1).cssd.score(LABELS, partial=True)) == [3, 3, 1, 3, 4]
    assert counts(result.cssd.score(LABELS, between=(21, None))) == [2, 1, 2, 2, 4]


@given(
    st.sets(st.integers(1, 39)),
    st.lists(st.tuples(st.integers(0, 38), st.integers(1, 6)), min_size=1),
)
def test_the_hits_are_a_largest_matching(jumps, windows):
    labels = frame(*(("a", start, start + length) for start, length in windows))
    meets = [[start < at <= start + length for at in [*jumps, -1]] for start, length in windows]
    most = (maximum_bipartite_matching(csr_array(np.array(meets))) >= 0).sum()
    score = stairs(list(jumps)).cssd.fit("t", jump_slots=3, **EXACT).cssd.score(labels)
    assert counts(score)[:3] == [most, len(jumps) - most, len(windows) - most]


@pytest.mark.parametrize(
    "sites",
    [
        0.1 * np.arange(40),
        xr.date_range("2000", periods=40),
        xr.date_range("2000", periods=40, calendar="noleap", use_cftime=True),
    ],
)
def test_a_jump_is_its_gap_between_valid_samples(sites):
    y = stairs([12], sites=sites)
    y[0, 7:12] = NAN
    result = y.cssd.fit("t", **EXACT)
    for (start, end), hits in {(2, 6): 0, (2, 7): 1, (11, 20): 1, (12, 20): 0, (12, 12): 1}.items():
        assert result.cssd.score(frame(("a", sites[start], sites[end]))).hits == hits


def test_a_sweep_gets_a_score_for_each_fit():
    penalty = xr.DataArray([1, 1e6], {"price": ["low", "high"]})
    sweep = stairs([5], [9]).cssd.fit("t", **EXACT | {"penalty": penalty})
    assert sweep.cssd.score(frame(("b", 7, 11))).recall.to_series().to_dict() == {
        "low": 1,
        "high": 0,
    }


def test_points_go_to_the_nearest_pixel():
    data = cx.datasets.cube(3, 3)
    result = data.ndvi.cssd.fit("time")
    point = pd.DataFrame(
        {"y": [44.0, 2], "x": [16.0, 74], "earliest": ["2010", None], "latest": ["2020", None]}
    )
    assert counts(result.cssd.score(point)) == [1, 0, 0, 0, 1]
    assert counts(result.cssd.score(point, min_patch=2)) == [0, 0, 1, 1, 1]
    lon, lat = xr.broadcast(data.x, data.y)
    curved = result.assign_coords(lon=(lon + 0.1 * lat).variable, lat=lat.variable).drop_vars(
        ["x", "y"]
    )
    near = point[:1].drop(columns=["x", "y"]).assign(lon=36.0, lat=25.0)
    assert curved.cssd.score(near).f1 == 1
    with pytest.raises(ValueError, match=r"row 1 .*off the grid, which has x from 0 to 60"):
        result.cssd.score(point.assign(x=[30, 76]))
    with pytest.raises(ValueError, match="Add a column 'x'"):
        result.cssd.score(point.drop(columns="x"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("z", 3, 6, 1), "station = z.*names no series"),
        (("b", 50, 60, 1), "outside the data"),
        (("b", 9, 6, 1), "backwards"),
        (("b", 3, 6, -1), "whole number"),
        (("b", "soon", 6, 1), "earliest holds 'soon'"),
    ],
)
def test_a_bad_label_is_named_by_its_row(result, row, message):
    labels = frame(("a", 3, 6, 1), row)
    with pytest.raises(ValueError, match=f"labels, row 1 .*{message}"):
        result.cssd.score(labels)
    with pytest.raises(ValueError, match=f"labels, row 1 .*{message}"):
        stairs([4], [9]).cssd.learn("t", labels)


def test_a_table_is_read_as_people_save_it(tmp_path):
    result = stairs([12], [20], sites=pd.date_range("2020", periods=40)).cssd.fit("t", **EXACT)
    text = "Field notes\nStation;Earliest;Latest;N jumps\na;10.01.2020;15.01.2020;2\nb;;;\n"
    (table := tmp_path / "labels.csv").write_text(text)
    assert counts(result.cssd.score(table)) == [1, 1, 1, 1, 1]
    table.write_text(text + "q;10.01.2020;15.01.2020;1\n")
    with pytest.raises(ValueError, match=r"labels\.csv, line 5 "):
        result.cssd.score(table)


def meadows(count, seed=0):
    """Each has a large drop that is labelled, and a large rise and a small drop that are not."""
    rng, t = np.random.default_rng(seed), np.arange(120)
    at = rng.permuted(np.tile([25, 60, 95], (count, 1)), axis=1) + rng.integers(-9, 9, (count, 3))
    y = ((t >= at[..., None]) * np.array([-20, 20, -7])[:, None]).sum(axis=1)
    values = xr.DataArray(
        y + rng.normal(size=y.shape), {"station": np.arange(count), "t": t}, name="ndvi"
    )
    return values, frame(*((k, place - 2, place + 1) for k, place in enumerate(at[:, 0])))


@pytest.fixture(scope="module")
def learnt():
    values, labels = meadows(30)
    return values.cssd.learn("t", labels, **SMALL)


def test_what_is_learnt_holds_on_new_series(learnt):
    assert (learnt.default_score, learnt.score) == (pytest.approx(0.5, abs=0.03), 1)
    assert learnt.filters["direction"] == "down"
    values, labels = meadows(50, seed=1)
    assert values.cssd.fit("t", **learnt.params).cssd.score(labels, **learnt.filters).f1 > 0.97
    assert "on held-out series" in repr(learnt)
    assert learnt.plot().figure.axes[1].get_xlabel() == "recall"


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [{}, {"period": 30, "max_pvalue": 0.01, "between": (20, None)}])
def test_each_point_of_the_grid_has_the_score_of_its_own_fit(fixed):
    values, labels = meadows(70)
    values = values / 3 + np.random.default_rng(5).normal(size=values.shape)
    values[::3, 100:] = NAN
    with dask.config.set(scheduler="synchronous"):
        grid = values.cssd.learn("t", labels, **fixed).grid
    period, filters = fixed.get("period"), {k: v for k, v in fixed.items() if k != "period"}
    noise = float(f"{values.cssd.fit('t', model='linear', penalty=0).noise.median().item():.2g}")
    for point in grid.groupby("row").sample(2, random_state=0).itertuples():
        params = {"model": point.model} if point.model != "any" else {}
        params |= {
            k: v for k in ("bandwidth", "penalty", "false_alarm") if (v := getattr(point, k)) > 0
        }
        params |= {"pool": True} if point.search == "pooled" else {}
        if point.search == "exact":
            params |= {
                "pooled": {"delta": noise},
                "spread": {"delta": "spread"},
                "local": {"robust": True, "local_noise": True},
            }.get(point.noise, {})
        if point.search == "beam":
            params |= {"min_size": point.min_size, "local_noise": point.noise == "local"}
        way = point.direction if isinstance(point.direction, str) else None
        with warnings.catch_warnings(action="ignore"):  # of too few quiet series
            result = values.cssd.fit("t", period=point.period or period, **params)
        score = result.cssd.score(labels, direction=way, min_change=point.min_change, **filters)
        assert (score.f1, score.label_error) == (point.f1, point.label_error), params


def test_the_default_stays_where_it_is_right():
    values, labels = meadows(12)
    jumps = values.cssd.fit("t").cssd.jump_table()
    labels = frame(*zip(jumps.station, jumps.jump_index - 2, jumps.jump_index + 1, strict=True))
    learnt = values.cssd.learn("t", labels, min_size=2, **SMALL)
    assert (learnt.params, learnt.filters, learnt.score) == ({"min_size": 2}, {}, 1)


@pytest.mark.slow
def test_luck_on_labels_that_mean_nothing_does_not_show_in_the_score():
    rng, best, scores = np.random.default_rng(0), [], []
    for _ in range(4):
        values = xr.DataArray(rng.normal(size=(10, 60)), {"station": range(10), "t": range(60)})
        labels = frame(*((k, at, at + 4) for k, at in enumerate(rng.integers(2, 50, 10))))
        learnt = values.cssd.learn("t", labels, pool=False)
        best, scores = [*best, learnt.grid.f1.max()], [*scores, learnt.score]
    assert np.mean(scores) < min(0.15, 0.8 * np.mean(best))


def test_given_keywords_stay_and_lists_replace_the_grid():
    values, labels = meadows(8)
    learnt = values.cssd.learn(
        "t", labels, model="constant", penalty=[10, 99], direction="down", min_change=[12]
    )
    assert set(learnt.grid.model) == {"constant"}
    assert (set(learnt.grid.penalty.dropna()), set(learnt.grid.min_change)) == ({10, 99}, {0, 12})
    assert (learnt.params["model"], learnt.filters) == (
        "constant",
        {"direction": "down", "min_change": 12},
    )
    assert set(values.cssd.learn("t", labels, penalty=30, pool=False).grid.penalty) == {30}


def test_only_the_labelled_series_are_read_and_any_scheduler_agrees(learnt):
    values, labels = meadows(30)
    read = []

    def noting(block, block_id=None):
        read.append(block_id[0])
        return block

    more = xr.concat([values, values.assign_coords(station=values.station + 30)], "station").chunk(
        station=10
    )
    more = more.copy(data=more.data.map_blocks(noting, meta=np.empty((0, 0))))
    with dask.config.set(scheduler="synchronous"):
        again = more.cssd.learn("t", labels, pool=False, **SMALL)
    assert sorted(read) == [0, 1, 2]
    alike = [each.grid.query("search != 'pooled'").f1.to_list() for each in (again, learnt)]
    assert alike[0] == alike[1]


def test_variables_with_shared_jumps_are_learnt_in_their_units():
    values, labels = meadows(12)
    data = xr.Dataset(
        {
            "ndvi": values / 100,
            "soil": -50 * meadows(12)[0] + np.random.default_rng(3).normal(0, 99, (12, 120)),
        }
    )
    learnt = data.cssd.learn("t", labels, shared_jumps=True, **SMALL)
    score = data.cssd.fit("t", **learnt.params).cssd.score(labels, **learnt.filters)
    assert score.f1 == learnt.grid.query("chosen").f1.item() > 0.9


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"penality": 3}, "Did you mean 'penalty'"),
        ({"model": ["cubic"]}, "not one of"),
        ({"min_patch": 6}, "apply it to the result"),
        ({"folds": 1}, "at least 2"),
        ({"labels": frame((0, 3, 6))}, "two series or more"),
    ],
)
def test_a_bad_call_is_refused(keywords, message):
    values, labels = meadows(4)
    with pytest.raises((ValueError, TypeError), match=message):
        values.cssd.learn("t", **{"labels": labels} | keywords)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["--threads 2", "--workers 2"])
def test_the_commands_go_from_labels_to_the_jumps_that_matter(learnt, where, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values, labels = meadows(30)
    values.to_netcdf("in.nc")
    labels.to_csv("labels.csv", index=False)
    grid = itertools.chain(
        *((f"--{name}", ",".join(map(str, each))) for name, each in SMALL.items())
    )

    def invoke(line):
        outcome = CliRunner().invoke(main, line)
        assert outcome.exit_code == 0, outcome.output
        return outcome

    said = invoke(
        f"learn in.nc labels.csv --dim t -o best.toml --plot grid.png {where} {' '.join(grid)}"
    )
    assert "learning: 100%" in said.stderr
    config = tomllib.loads((tmp_path / "best.toml").read_text())
    job = {"source": "in.nc", "output": "best.zarr", "dim": "t", "filters": learnt.filters}
    assert config == job | learnt.params
    invoke("run best.toml")
    assert "f1            1.000" in invoke("score best.zarr labels.csv --filters best.toml").stdout
    assert len(invoke("jumps best.zarr --filters best.toml").stdout.splitlines()) == 31
