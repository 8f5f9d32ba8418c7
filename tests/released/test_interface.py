"""All that version 0.1.0 offered is still there, in its order. Later versions may add to it."""

from ast import literal_eval

import interface
import pytest
from records import assert_kept, read
from samples import gappy

RELEASED = read("interface")


@pytest.mark.parametrize("part", RELEASED)
def test_nothing_is_lost_or_changed(part):
    assert_kept(interface.PARTS[part](), RELEASED[part], part)


def test_a_new_parameter_is_never_required():
    now = interface.signatures()
    for function, parameters in RELEASED["signatures"].items():
        required = {name for name, facts in now[function].items() if "default" not in facts}
        assert required <= set(parameters), function


def test_a_new_argument_or_flag_is_never_required():
    now = interface.commands()
    for command, parameters in RELEASED["commands"].items():
        required = {name for name, facts in now[command].items() if "optional" not in facts}
        assert required <= set(parameters), command


@pytest.mark.parametrize("method", read("options"))
def test_each_option_of_a_job_is_a_keyword_a_config_key_and_a_flag(method, tmp_path):
    for name, values in read("options")[method].items():
        for value in values:
            for way, ending in interface.refusals(method, name, value, tmp_path).items():
                assert "there is no such file" in ending, f"{name}={value!r} as a {way}"


@pytest.mark.parametrize(
    ("method", "keywords"),
    [
        ("fit", {"bandwidth": 80, "penalty": 15}),
        ("cross_validate", {"bandwidth": [80], "penalty": [15]}),
        ("path", {"bandwidth": 80, "max_jumps": 1}),
    ],
)
def test_a_dataset_takes_every_keyword_of_a_data_array(method, keywords):
    released = RELEASED["signatures"][f"DataArray.cssd.{method}"]
    defaults = {
        name: literal_eval(each["default"]) for name, each in released.items() if name != "dim"
    }
    level = gappy(2, 40)
    result = getattr(level.to_dataset().cssd, method)("time", var="level", **defaults | keywords)
    assert result.identical(getattr(level.cssd, method)("time", **keywords))
