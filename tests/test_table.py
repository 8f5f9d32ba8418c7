"""Signatures, flags and records follow the one table of options."""

import inspect

import numpy as np
import pytest
import xarray as xr

import cssd_xr as cx
from cssd_xr.cli import flags
from cssd_xr.core import method
from cssd_xr.core.axis import NUMBERS
from cssd_xr.core.filters import Filters
from cssd_xr.options import request, table
from cssd_xr.options.table import ALL, OF_ACCESSOR, OPTIONS, Option, section


def keywords_of(home, task):
    return inspect.unwrap(getattr(home, task.replace("cv", "cross_validate"))).__kwdefaults__


def taken_by(task, *sections):
    """A method names the keywords that it refuses with a reason too."""
    listed = section(OPTIONS, *sections)
    return {name for name, option in listed.items() if task in option.methods or option.refusal}


@pytest.mark.parametrize("task", ALL)
def test_the_accessor_takes_each_option_with_its_default(task):
    defaults = keywords_of(xr.DataArray.cssd, task)
    assert defaults.keys() - {"progress", "nodata"} == taken_by(task, *OF_ACCESSOR)
    assert table.defaults_of(task).items() <= defaults.items()


@pytest.mark.parametrize("task", ALL)
def test_the_function_takes_each_keyword_of_the_model_with_the_same_default(task):
    defaults = section(keywords_of(cx, task), "model")
    assert defaults.keys() == taken_by(task, "model")
    assert defaults.items() <= keywords_of(xr.DataArray.cssd, task).items()


@pytest.mark.parametrize("name", ["fit", "cross_validate", "path", "learn", "monitor"])
@pytest.mark.parametrize(("keyword", "value"), [("var", "ndvi"), ("shared_jumps", True)])
def test_a_data_array_says_what_to_do_instead_of_the_keywords_of_a_dataset(name, keyword, value):
    call = getattr(cx.datasets.cube(2, 2).ndvi.cssd, name)
    assert keyword not in inspect.signature(call).parameters
    with pytest.raises(TypeError, match=f"^{keyword}= .* vector_dim=. Or call {name} on a Dataset"):
        call("time", *["labels.csv"] * (name == "learn"), **{keyword: value})


def test_the_help_in_a_message_names_keywords():
    with pytest.raises(TypeError, match="with workers=, threads per worker"):
        table.check_type("fit", "threads", 2.0)


def test_the_docstring_of_fit_describes_each_keyword():
    text = inspect.getdoc(cx.fit)
    assert [name for name in cx.fit.__kwdefaults__ if f"\n{name} : " not in text] == []
    assert "\n    The fewest distinct sites in a segment.\n" in text


def test_the_filters_are_those_of_the_table():
    assert tuple(table.FILTERS) == Filters._fields


def test_a_row_of_the_table_is_all_that_a_switch_needs_to_reach_the_method(monkeypatch):
    monkeypatch.setitem(OPTIONS, "taper", Option("model", bool, "Taper the ends.", default=False))
    for module in table, request, method:
        monkeypatch.setattr(module, "SWITCHES", (*table.SWITCHES, "taper"))

    def method_for(**keywords):
        return method.Method.of(method.request_for("fit", keywords, NUMBERS, 1))

    assert "taper" in method_for(taper=True).switches - method_for().switches
    assert method_for(taper=True).keywords["taper"] is True
    with pytest.raises(TypeError, match="taper='yes' must be True, False or None"):
        method_for(taper="yes")
    assert flags._flag("taper", OPTIONS["taper"], "fit", False).secondary_opts == ["--no-taper"]


@pytest.mark.parametrize(
    ("name", "good", "bad", "expected"),
    [
        ("threads", np.int64(2), 2.0, "integer"),
        ("threads", 2, True, "integer"),
        ("penalty", 20, "20", "number"),
        ("overwrite", True, 1, "boolean"),
        ("var", ["a", "b"], ["a", 2], "string"),
        ("pool", [True], [1], "boolean"),
    ],
)
def test_the_type_of_a_value_is_checked_strictly(name, good, bad, expected):
    table.check_type("fit", name, good)
    with pytest.raises(TypeError, match=f"{name}=.* should be a valid {expected}"):
        table.check_type("fit", name, bad)
