"""What the text of each tutorial claims, as checks of the variables that its code leaves."""

import pandas as pd

import cssd_xr as cx


def forest(pixel, fit, by_year, summers, loss, result, state, **_):
    assert cx.fit(pixel.time, pixel).hints == ("seasonal",)
    assert fit.n_jumps == 1 and "2012-11" < str(fit.jump_location[0]) < "2013-04"
    assert set(by_year.count().nlargest(2).index) == {2002, 2013}
    assert 0 < by_year.median()[2002] < -by_year.median()[2013]
    areas = summers.cssd.area_table(**loss).set_index("year").hectares
    assert areas.idxmax() == 2013
    assert abs(areas.sum() - summers.cssd.patch_table(**loss).hectares.sum()) < 0.1
    mapped, confirmed = result.cssd.maps(**loss).n_jumps > 0, state.alert == 2
    assert (mapped & confirmed).sum() > 0.6 * mapped.sum() > 0.5 * confirmed.sum()
    assert str(state.cssd.alert_table().alert_confirmed.min()).startswith("2013-06")


def network(breaks, found, errors, **_):
    for station, year, _size in breaks:
        own = found[found.station == station]
        assert (abs(own.jump_location - pd.Timestamp(f"{year}-12-15")) < "366D").any()
    assert errors.measured["A"] < -1.5 and errors.measured["C"] > 1.2
    assert (abs(errors.corrected) < 0.2).all()


def parameters(year, flow, pairs, cv, learnt, scores, **_):
    counts = [cx.fit(year, flow, bandwidth=b, penalty=p).n_jumps for b, p in pairs]
    assert counts[:2] == [0, 1] and counts[2] > 2
    assert cv.best.n_jumps == 0 and cv.score[2:, 2].min() < 1.02 * cv.best_score
    assert learnt.filters["direction"] == "down"
    assert (scores.recall > 0.9).all() and scores.precision["default"] < 0.6
    assert scores.f1["learnt"] > 0.9


def station(offsets, found, result, velocity, **_):
    dates = pd.to_datetime(list(offsets))
    assert ((found.jump_earliest < dates) & (dates <= found.jump_latest)).all()
    widths = (found.jump_latest - found.jump_earliest).dt.days.tolist()
    assert 5 < widths[0] < 20 and widths[1:] == [1, 1]
    assert result.cssd.jump_table().jump_location.dt.ceil("D").tolist() == dates.tolist()
    assert (abs(velocity.coefficient - velocity.truth) < 3 * velocity.coefficient_stderr).all()
    assert 1.8 < velocity["straight line"]["east"] / 12 < 2.2
