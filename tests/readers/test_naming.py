"""Properties of the parsers: what is written in any spelling is read back."""

import datetime
import io

import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cssd_xr.io import classic
from cssd_xr.readers.arrays.parts import decodable
from cssd_xr.readers.naming import dates_in
from cssd_xr.readers.tables import dates_of

DAYS = st.dates(datetime.date(1972, 1, 1), datetime.date(2060, 1, 1))
NAMES = [
    "LC08_L2SP_{path:06}_{day:%Y%m%d}_{later:%Y%m%d}_02_T1_SR_B4",
    "LT5{path:06}{day:%Y%j}XXX02_B3",
    "S2A_MSIL2A_{day:%Y%m%d}T{clock:%H%M%S}_N0500_R022_T33UUP_{later:%Y%m%d}T{clock:%H%M%S}",
    "S2A_OPER_PRD_MSIL1C_PDMC_{later:%Y%m%d}T{clock:%H%M%S}_R022_V{day:%Y%m%d}T{clock:%H%M%S}",
    "MOD13Q1.A{day:%Y%j}.h10v04.061.{later:%Y%j}{clock:%H%M%S}",
    "MOD13Q1.061__250m_16_days_NDVI_doy{day:%Y%j}000000_aid0001",
    "HLS.S30.T10SEG.{day:%Y%j}T{clock:%H%M%S}.v2.0.B04",
    "ndvi_{path:06}_{day:%Y-%m-%d}",
    "X{day:%Y.%m.%d}",
    "{day.year}/{day.month}/{day.day}/B04",
    "evi {day:%d%b%Y}",
]


@given(st.sampled_from(NAMES), DAYS, st.integers(0, 4000), st.times(), st.integers(0, 233_248))
def test_a_name_gives_the_day_of_acquisition(pattern, day, delay, clock, path):
    name = pattern.format(day=day, later=day + datetime.timedelta(delay), clock=clock, path=path)
    (found,) = dates_in([name])
    assert found.day.date() == day
    assert name.startswith(found.before) and name.endswith(found.after)


@given(st.lists(st.text("0129-_.TAdoyjan", max_size=24), min_size=1, max_size=3))
def test_no_name_breaks_the_parser(names):
    try:
        found = dates_in(names)
    except ValueError as error:
        assert "date_format=" in str(error)
    else:
        assert all(each is None or 1800 <= each.day.year < 2200 for each in found)
        assert len(found) == len(names)


def test_day_or_month_first_is_not_guessed():
    names = ["ndvi_01-02-2020", "ndvi_01-03-2020"]
    with pytest.raises(ValueError, match="date_format="):
        dates_in(names)
    assert [each.day.month for each in dates_in(names, "%d-%m-%Y")] == [2, 3]
    assert [each.day.day for each in dates_in([*names, "ndvi_01-13-2020"])] == [2, 3, 13]


@given(DAYS, st.integers(1, 9), st.sampled_from(["%y%b%d", "%d%b%y", "%d-%b-%y"]), st.booleans())
def test_two_digit_years_are_read_in_the_way_that_orders_the_rows(first, step, spelling, falling):
    days = [first + datetime.timedelta(step * k) for k in range(70)][:: -1 if falling else 1]
    found = dates_of([day.strftime(spelling).upper() for day in days], "x", None)
    assert found.astype("M8[D]").tolist() == days


@given(DAYS, st.integers(-600, 600), st.sampled_from([("months", 1), ("years", 12)]))
def test_months_since_step_through_the_calendar(start, count, step):
    xr, pd = map(pytest.importorskip, ("xarray", "pandas"))
    count = count // step[1]
    raw = xr.Variable("t", [count], {"units": f"{step[0]} since {start}"})
    decoded = xr.decode_cf(xr.Dataset(decodable({"t": raw})))
    assert decoded.t.values[0] == pd.Timestamp(start) + pd.DateOffset(months=count * step[1])


@given(
    st.sampled_from(["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]),
    st.lists(
        st.tuples(st.sampled_from(["i1", "i2", "f4", "f8"]), st.booleans()), min_size=1, max_size=3
    ),
    st.integers(1, 5),
    st.text("abé", max_size=5),
    st.floats(0, 1),
)
def test_a_classic_file_is_whole_just_if_no_value_is_cut(
    tmp_path_factory, kind, variables, n, text, share
):
    path = tmp_path_factory.getbasetemp() / "classic.nc"
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("t", None), file.createDimension("x", n)
        file.setncatts({"title": text, "numbers": np.arange(n, dtype="i2")})
        for k, (dtype, grows) in enumerate(variables):
            variable = file.createVariable(f"v{k}", dtype, ("t", "x")[not grows :])
            variable[:] = np.ones((3, n)[not grows :])
            variable.note = text
    content = path.read_bytes()
    classic.check_stream(path, io.BytesIO(content))
    with pytest.raises(ValueError, match="is truncated"):  # Up to three bytes are padding.
        classic.check_stream(path, io.BytesIO(content[: 4 + int(share * (len(content) - 8))]))
