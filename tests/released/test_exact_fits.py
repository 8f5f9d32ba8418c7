"""A fit with given parameters is the one that version 0.1.0 found, and its `params` stay valid."""

import numpy as np
import pytest
from exact_fits import CASES, FITS_WITH_PARAMS, of_fit
from records import assert_kept, plain, read

import cssd_xr as cx

RESULTS, PARAMS = read("exact_fits"), read("params")


@pytest.mark.parametrize("case", RESULTS | CASES)
def test_the_result_is_the_released_one(case):
    assert_kept(CASES[case](), RESULTS[case], case)


@pytest.mark.parametrize("case", PARAMS)
def test_params_keep_their_keys(case):
    x, y, keywords = FITS_WITH_PARAMS[case]
    released = list(PARAMS[case]["params"])
    assert [key for key in cx.fit(x, y, **keywords).params if key in released] == released


@pytest.mark.parametrize("case", [case for case in PARAMS if "result" in PARAMS[case]])
def test_released_params_give_the_released_fit(case):
    x, y, _ = FITS_WITH_PARAMS[case]
    fit = cx.fit(x, y, **PARAMS[case]["params"])
    assert_kept(of_fit(fit), PARAMS[case]["result"], case)
    assert_kept(plain(fit.params), PARAMS[case]["params"], case)


@pytest.mark.parametrize("case", [case for case in PARAMS if "result" not in PARAMS[case]])
def test_released_params_with_outliers_or_a_season_are_obeyed(case):
    (x, y, _), params = FITS_WITH_PARAMS[case], PARAMS[case]["params"]
    fit = cx.fit(x, y, **params)
    assert (fit.bandwidth, fit.penalty) == pytest.approx((params["bandwidth"], params["penalty"]))
    assert (fit.params["robust"], fit.params["period"]) == (True, params["period"])
    assert np.any(fit.season) == (params["period"] is not None)
