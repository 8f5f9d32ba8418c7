"""All that version 0.2.0 offered, found and stored is still there. Never write its stores again."""

import added_in_020 as added
import interface
import old_stores
import pytest
from exact_fits import of_fit
from matplotlib.image import imread
from records import assert_kept, assert_table_kept, plain, read

import cssd_xr as cx

INTERFACE, OPTIONS, RESULTS, PARAMS, STORES = (
    read(added.stored(name))
    for name in ("interface", "options", "exact_fits", "params", "old_stores")
)
each_store = pytest.mark.parametrize("name", STORES)


def with_wider_hints(released):
    """The hints have outgrown eight bits. Each keeps its mask."""
    if not isinstance(released, dict):
        return released
    wider = {key: with_wider_hints(item) for key, item in released.items()}
    if isinstance(hints := wider.get("hints"), dict) and hints.get("dtype") == "int8":
        hints["dtype"] = "int16"
    return wider


@pytest.mark.parametrize("part", INTERFACE)
def test_nothing_is_lost_or_changed(part):
    assert_kept(added.PARTS[part](), with_wider_hints(INTERFACE[part]), part)


def test_flags_may_grow_only_at_their_end():
    def flags(meanings, masks):
        return added.with_growing_flags({"flag_meanings": meanings, "flag_masks": masks})

    assert_kept(flags("a b c", [1, 2, 4]), flags("a b", [1, 2]))
    for changed in flags("c a b", [4, 1, 2]), flags("a b", [1, 4]), flags("a", [1]):
        with pytest.raises(AssertionError):
            assert_kept(changed, flags("a b", [1, 2]))


@pytest.mark.parametrize(("part", "sign"), [("signatures", "default"), ("commands", "optional")])
def test_nothing_new_is_required(part, sign):
    now = added.PARTS[part]()
    for caller, parameters in INTERFACE[part].items():
        assert {name for name, facts in now[caller].items() if sign not in facts} <= set(parameters)


@pytest.mark.parametrize("method", OPTIONS)
def test_each_option_of_a_job_is_a_keyword_a_config_key_and_a_flag(method, tmp_path):
    endings = {
        f"{name}={value!r} as a {way}": ending
        for name, values in OPTIONS[method].items()
        for value in values
        for way, ending in interface.refusals(method, name, value, tmp_path).items()
    }
    assert [case for case, text in endings.items() if "there is no such file" not in text] == []


@pytest.mark.parametrize("case", RESULTS | added.CASES)
def test_an_exact_fit_is_the_released_one(case):
    assert_kept(added.CASES[case](), RESULTS[case], case)


@pytest.mark.parametrize("case", PARAMS)
def test_released_params_stay_valid(case):
    (x, y, keywords), params = added.FITS_WITH_PARAMS[case], PARAMS[case]["params"]
    assert [key for key in cx.fit(x, y, **keywords).params if key in params] == list(params)
    fit = cx.fit(x, y, **params)
    assert_kept(plain(fit.params), params, case)
    if "result" in PARAMS[case]:
        assert_kept(of_fit(fit), PARAMS[case]["result"], case)


@each_store
def test_a_store_opens_whole(name):
    assert old_stores.opened(added.stored(name)).attrs["cssd_xr_version"] == "0.2.0"
    assert_kept(old_stores.contents(added.stored(name)), STORES[name]["contents"])
    assert_kept(old_stores.info(added.stored(name)), STORES[name]["info"], ordered=False)


@pytest.mark.parametrize("name", [name for name in STORES if "curves" in STORES[name]])
def test_evaluate(name):
    assert_kept(added.curves(added.stored(name)), STORES[name]["curves"])


@each_store
def test_the_jump_table_and_its_csv(name):
    assert_table_kept(old_stores.table(added.stored(name)), STORES[name]["table"])
    assert_table_kept(old_stores.csv_table(added.stored(name)), STORES[name]["csv_table"])


@pytest.mark.parametrize("name", added.MAPPED)
def test_the_bands_keep_their_numbers(name, tmp_path):
    now, released = added.geotiff(added.stored(name), tmp_path), STORES[name]["geotiff"]
    assert_table_kept(now["bands"], released["bands"])
    assert_kept(now, released)


@each_store
@pytest.mark.slow
def test_the_plot_command(name, tmp_path):
    old_stores.command("plot", old_stores.location(added.stored(name)), "-o", tmp_path / "a.png")
    assert imread(tmp_path / "a.png").std() > 0.02
