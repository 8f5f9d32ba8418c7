"""Changes that must raise an alert, and records that must raise none."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cssd_xr as cx  # noqa: F401 - for the accessors

S, T = 200, np.arange(500)


def noise(seed=0, shape=(S, 500)):
    return np.random.default_rng(seed).normal(size=shape)


def series(y, step="1D", **more):
    time = pd.date_range("2021-01-04", periods=np.shape(y)[1], freq=step, **more)
    return xr.DataArray(np.array(y, float), {"time": time}, ["s", "time", "band"][: np.ndim(y)])


def watched(y, n, **keywords):
    """An array for `delta` or `trials` is cut as y is."""
    y = y if isinstance(y, xr.DataArray) else series(y)
    own = {k: y.copy(data=keywords.pop(k)) for k in ("delta", "trials") if np.ndim(keywords.get(k))}
    state = y[:, :n].cssd.monitor("time", **keywords, **{k: v[:, :n] for k, v in own.items()})
    return state.cssd.update(y[:, n:], **{k: v[:, n:] for k, v in own.items()})


def found(state, at, slack=2, step="1D"):
    """The share of the series whose one alert lies there."""
    place = (state.alert_location - np.datetime64("2021-01-04")) / pd.Timedelta(step)
    return ((state.n_alerts == 1) & (abs(place - at) <= slack)).mean()


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("period", [None, "7D"])
def test_a_constant_history_is_watched_in_any_units(unit, period):
    blip, late = 100 - 100.0 * (T == 70), 0.4 * (T >= 400)
    y = [100 * (T < 90), 100 - (T >= 90) * (50 + noise()[0]), blip * (T < 400), blip, 0 * T]
    state = watched(unit * np.array(y), 60, period=period)
    assert list(state.n_alerts) == [1, 1, 1, 0, 0]
    assert_allclose(state.alert_change[:3] / unit, [-100, -50, -100], rtol=0.05)
    woken = watched(unit * (0.8 + 0.02 * noise() * (T >= 80) - late), 60, period=period)
    assert found(woken, 400) > 0.9


@pytest.mark.parametrize(
    "history",
    [1.0 * (T == 20), 1.0 * (T > 20), T / 9, np.sin(T)],
    ids=["spike", "step", "line", "wave"],
)
def test_a_history_without_noise_hides_no_later_step(history):
    y = history + 0.02 * noise() * (T >= 80) + 0.5 * (T >= 200)
    state = watched(y, 60, period=2 * np.pi if history[1] > 0.8 else None)
    assert found(state, 200) > 0.8


def test_a_constant_component_is_watched_too():
    y = np.stack([noise(), 5 + 1e-6 * (T >= 100) + 0 * noise()], axis=2)
    assert found(watched(y, 60, vector_dim="band"), 100) > 0.95


@pytest.mark.parametrize("factor", [3, 10, 1000])
def test_louder_noise_is_no_alert_and_blinds_only_while_it_lasts(factor):
    y = noise() * np.where((T >= 120) & (T < 170), factor, 1)
    assert (watched(y[:, :170], 100).n_alerts > 0).mean() < 0.15
    later = watched(np.c_[y, 8 + noise(1)[:, :20]], 100)
    assert (later.alert_confirmed > series(y).time[-1]).mean() > 0.9


def test_rare_failures_that_become_common_raise_one_alert():
    shares = np.random.default_rng(0).binomial(20, np.where(T < 150, 0.01, 0.9), (S, len(T))) / 20
    assert found(watched(shares, 60), 150) > 0.85
    assert found(watched(shares, 60, family="binomial", trials=20), 150) > 0.95


def test_a_faint_step_is_confirmed_in_the_end():
    assert found(watched(noise() + 1.5 * (T >= 300), 250), 300, slack=10) > 0.75


@pytest.mark.parametrize("least", [0.2, "25%"])
@pytest.mark.parametrize("width", [1, 8, 20])
def test_min_change_counts_from_the_level_at_the_last_alert(least, width):
    def state(loss):
        y = 0.8 + 0.01 * noise() - loss * ((T - 119) / width).clip(0, 1)
        return watched(y[:, :200], 100, direction="down", min_change=least)

    assert (state(0.4).alert == 2).mean() > 0.95
    assert (state(0.4).alert_change < -0.14).mean() > 0.95
    assert (state(0.15).alert == 2).mean() < 0.05


def test_small_steps_add_up_once_each_and_a_large_one_counts_by_itself():
    stairs = 3 * ((T - 170) // 30).clip(0, 6) + 0.3 * noise()
    assert (watched(stairs, 150, direction="up", min_change=5).n_alerts == 3).mean() > 0.9
    down_and_up = 6 * (T >= 300) - 3 * (T >= 200) + 0.3 * noise()
    assert found(watched(down_and_up, 150, direction="up", min_change=5), 300) > 0.95
    to_and_fro = 3 * (T // 100 % 2) + 0.3 * noise()
    assert watched(to_and_fro, 90, min_change=5).n_alerts.mean() < 0.02


def test_a_confirmed_alert_hides_no_provisional_one():
    y = series(noise()[:2] - 20 * (T >= 100) - [[20], [0]] * (T >= 200))
    state = watched(y[:, :201], 80)
    assert (list(state.alert), list(state.provisional)) == ([2, 2], [True, False])
    assert list(state.cssd.alert_table().provisional) == [True, False]
    assert (state.alert_confirmed == y.time[101]).all()
    state = state.cssd.update(y[:, 201])
    assert (list(state.n_alerts), list(state.provisional)) == ([2, 1], [False, False])


def test_a_loss_that_deepens_is_confirmed_by_its_second_sample():
    y = series(noise() - 12 * (T >= 100) - 14 * (T >= 101), "90D")
    assert found(watched(y[:, :102], 100), 100, step="90D") > 0.95


@pytest.mark.parametrize("mean", [0.1, 3, 1e4])
@pytest.mark.parametrize("dispersion", [0, 0.3])
def test_quiet_counts_and_shares_raise_few_alerts(mean, dispersion):
    rng, factors = np.random.default_rng(0), np.exp(dispersion * noise())
    assert watched(rng.poisson(mean * factors), 200, family="poisson").n_alerts.mean() <= 0.03
    trials = 1 + rng.poisson(20 * mean * rng.random(factors.shape))
    shares = rng.binomial(trials, 0.05 * factors) / trials
    assert watched(shares, 200, family="binomial", trials=trials).n_alerts.mean() <= 0.03


def test_each_family_gives_its_change_in_the_units_of_y():
    rng, level = np.random.default_rng(0), np.where(T < 300, 200, 100) + np.zeros((S, 1))
    trials = 1 + rng.poisson(200 * np.sin(np.pi * T / 24) ** 4, level.shape)
    for y, change, keywords in [
        (level * np.exp(0.05 * noise()), -100, {"family": "lognormal"}),
        (rng.poisson(level), -100, {"family": "poisson"}),
        (
            rng.binomial(trials, level / 500) / trials,
            -0.2,
            {"family": "binomial", "trials": trials},
        ),
    ]:
        state = watched(y, 200, min_change="25%", **keywords)
        assert found(state, 300, slack=6) > 0.85
        assert state.alert_change.median() == pytest.approx(change, rel=0.1)


def test_a_value_that_the_family_cannot_have_is_named_and_left_out():
    y = 5 + noise()[:2] / 10
    y[0, 100] = -7
    with pytest.warns(UserWarning, match="is -7, but a lognormal value must be positive.* 1"):
        assert list(watched(y, 80, family="lognormal").n_valid) == [499, 500]


def test_delta_weighs_the_samples_and_is_the_least_noise():
    delta = np.where((T // 5) % 8 == 0, 30.0, 1.0) + np.zeros((S, 1))
    assert found(watched(delta * noise() + 6 * (T >= 300), 200, delta=delta), 300) > 0.95
    y = [1.0 * (T >= 300), 1.0 * (T >= 300) + noise()[0] / 99]
    assert list(watched(y, 200, delta=0.05).n_alerts) == [1, 1]
    assert list(watched(y, 200, delta=5).n_alerts) == [0, 0]


def test_an_update_needs_what_the_history_had_and_finds_it_by_name():
    y = series(noise()[:2]).rename("y")
    data = xr.Dataset({"y": 1.0 * (y > 0) / 2, "n": xr.full_like(y, 2)})
    first, rest = data.isel(time=slice(99)), data.isel(time=slice(99, None))
    state = first.cssd.monitor("time", var="y", family="binomial", trials="n")
    xr.testing.assert_equal(state.cssd.update(rest), state.cssd.update(rest.y, trials=2))
    with pytest.raises(ValueError, match=r"update\(new, trials="):
        state.cssd.update(rest.y)
    with pytest.raises(ValueError, match="history had no delta"):
        state.cssd.update(rest, delta=1)


@pytest.mark.parametrize("pool", [None, True])
def test_a_period_is_sought_in_the_history(pool):
    phases = np.random.default_rng(0).random((S, 1))
    cycle = 8 * np.sin(2 * np.pi * (T / 20 + phases)) * (np.arange(S) % 4 > 0)[:, None]
    y = cycle + noise() + 6 * (T >= 320) * (np.arange(S) < 40)[:, None]
    state = watched(y[:, :340], 300, period="auto", pool=pool)
    assert found(state.isel(s=slice(40)), 320) > 0.9
    assert state.n_alerts[40:].mean() < 0.02


def test_summer_time_is_no_alert():
    y = series(noise(shape=(9, 24 * 100)), "1h", tz="Europe/Paris")
    y += 30 * np.sin(2 * np.pi * y.indexes["time"].hour.values / 24)
    assert not watched(y, 24 * 21, period="1D").n_alerts.any()


def cleared(share=0.05):
    y = 0.8 + 0.02 * noise()[:, :100]
    y[: round(share * S), 70:] -= 0.4
    return y


def test_a_gap_in_the_clouds_that_shows_mostly_loss_alerts_only_that():
    y = cleared()
    y[15:, 70:76] = np.nan
    assert_array_equal(watched(y, 60, pool=True).n_alerts, np.arange(S) < 10)


def test_reference_keeps_a_change_of_most_series_out_of_the_shared_signal():
    quiet = xr.DataArray(np.arange(S) >= 160, dims="s")
    assert_array_equal(watched(cleared(0.8), 60, pool=True, reference=quiet).n_alerts, ~quiet)


def test_constant_series_of_a_pool_take_nothing_of_its_signal():
    y = cleared() + 0.1 * noise(1, 100)
    y[50:] = 0
    assert_array_equal(watched(y, 60, pool=True).n_alerts, np.arange(S) < 10)


def test_a_short_history_may_share_a_trend():
    y = cleared() + 0.02 * T[:100]
    assert_array_equal(watched(y[:, 50:], 15, pool=True).n_alerts, np.arange(S) < 10)


@pytest.mark.parametrize("part", [slice(10), slice(170, None)])
def test_a_part_of_a_pooled_state_says_what_it_cannot_see(part):
    y, mask = series(cleared()), xr.DataArray(np.arange(S) < 160, dims="s")
    state = y[:, :60].cssd.monitor("time", pool=True, reference=mask)
    with pytest.warns(UserWarning, match="a part of a pooled state, with (only 10|none) of the"):
        state.isel(s=part).cssd.update(y[part, 60:])
