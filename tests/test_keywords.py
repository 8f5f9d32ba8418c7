"""The public signatures follow the one table of the model's keywords."""

import inspect

import pytest
import xarray as xr

import cssd_xr as cx
from cssd_xr.batch.options import METHODS
from cssd_xr.keywords import KEYWORDS


@pytest.mark.parametrize("method", METHODS)
def test_the_function_and_the_accessor_take_each_keyword_with_one_default(method):
    wanted = {
        name for name, keyword in KEYWORDS.items() if method in keyword.methods or keyword.refusal
    }
    function, accessor = (getattr(home, METHODS[method]) for home in (cx, xr.DataArray.cssd))
    defaults = {name: value for name, value in function.__kwdefaults__.items() if name in KEYWORDS}
    assert defaults.keys() == wanted
    assert defaults.items() <= accessor.__kwdefaults__.items()


def test_the_docstring_of_fit_describes_each_keyword():
    text = inspect.getdoc(cx.fit)
    assert [name for name in cx.fit.__kwdefaults__ if f"\n{name} : " not in text] == []
    assert "\n    The fewest distinct sites in a segment.\n" in text
