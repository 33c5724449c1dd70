"""Every kind of result loads as it was saved."""

import dataclasses
import functools
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_cpts
from pp_cpts.io.study.codec import decode, encode
from tests import systems

DAY = {"start": "2024-06-10 Europe/Berlin", "end": "2024-06-11"}


def crowded_street():
    net = systems.street()
    pp_cpts.create_wallboxes(net, "home", [2, 3, 4] * 10, behaviour="cheapest")
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", pd.Series(80, ["0:00", "12:00"]))
    return net


@functools.cache
def street_comparison():
    costs = pp_cpts.Costs("urban", control_per_wallbox=10)
    remedies = ["dimming", "reinforcement", "battery"]
    return pp_cpts.compare_remedies(
        crowded_street(), None, systems.NIGHT, **DAY, costs=costs, remedies=remedies, runs=10, sensitivity=False
    )


def assert_same(loaded, saved, where="result"):
    if isinstance(saved, pp.pandapowerNet):
        assert pp.toolbox.nets_equal(loaded, saved), where
    elif isinstance(saved, pd.DataFrame):
        pd.testing.assert_frame_equal(loaded, saved, check_exact=True, check_freq=False, obj=where)
    elif isinstance(saved, pd.Series):
        pd.testing.assert_series_equal(loaded, saved, check_exact=True, check_freq=False, obj=where)
    elif dataclasses.is_dataclass(saved):
        assert type(loaded) is type(saved), where
        for field in dataclasses.fields(saved):
            if not field.name.startswith("_"):
                assert_same(getattr(loaded, field.name), getattr(saved, field.name), f"{where}.{field.name}")
    elif isinstance(saved, dict):
        assert list(loaded) == list(saved), where
        for key, part in saved.items():
            assert_same(loaded[key], part, f"{where}[{key}]")
    else:
        np.testing.assert_equal(loaded, saved, where)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # of pandapower's comparison of nets
def test_a_comparison_loads_with_all_its_parts(tmp_path):
    more = {"time_of_use": systems.NIGHT, "flexible_connection": ["mall"]}
    comparison = dataclasses.replace(street_comparison(), details=street_comparison().details | more)
    assert len(comparison.details) == 5 and len(comparison.details["reinforcement"].measures)
    pp_cpts.save_result(tmp_path, comparison)
    loaded = pp_cpts.load_result(tmp_path)
    assert_same(loaded, comparison)
    assert loaded.summary() == comparison.summary()
    assert loaded.today.day("2024-06-10").wallbox_mw.to_numpy() == pytest.approx(comparison.today.wallbox_mw.to_numpy())
    for name in ("decision.txt", "remedies.csv", "measures.csv", "time_of_use.toml", "reinforced_net.json"):
        assert (tmp_path / name).is_file()
    assert '"_source"' not in (tmp_path / "result.json").read_text()


@pytest.mark.parametrize("with_net", [False, True])
def test_a_dispatch_loads_with_all_its_tables(tmp_path, town, town_result, with_net):
    dispatch = pp_cpts.run_soc_opf(town[0], town_result.load_mw)
    pp_cpts.save_result(tmp_path, dispatch, town[0] if with_net else None)
    assert_same(pp_cpts.load_result(tmp_path), dispatch)
    assert pd.read_csv(tmp_path / "vm_pu.csv", index_col=0).to_numpy() == pytest.approx(dispatch.vm_pu.to_numpy())
    if with_net:
        assert pp_cpts.load_study(tmp_path / "input")[0].line.equals(town[0].line)


def test_what_is_no_result_is_refused_with_the_kinds_that_are(tmp_path):
    with pytest.raises(pp_cpts.InputError, match="is a dict.*Comparison"):
        pp_cpts.save_result(tmp_path, {})


@pytest.mark.parametrize("n_rows", [0, 3, 300])
@pytest.mark.parametrize("arrays", [None, {}])
def test_times_and_blocks_of_numbers_are_stored_exactly(n_rows, arrays):
    times = pd.date_range("2024-10-27", periods=n_rows, freq="37min", tz="Europe/Berlin", name="time")
    floats = pd.DataFrame({"a": np.arange(n_rows) / 3, "b": np.inf}, times)
    mixed = pd.DataFrame({"when": times.where(times.hour != 1), "naive": times.tz_localize(None), "n": 1, "ok": True})
    value = {"floats": floats, "mixed": mixed, "stacked": mixed.set_index(["naive", "n"]), "block": floats.to_numpy()}
    value["instant"] = pd.Timestamp("2024-06-10 12:00:00.5", tz="UTC")
    assert_same(decode(json.loads(json.dumps(encode(value, arrays), allow_nan=False)), arrays), value)


def test_a_class_of_ours_that_is_not_listed_is_not_stored_as_text():
    from pp_cpts.core.budget import Budget

    with pytest.raises(TypeError, match="Budget cannot be stored"):
        encode([Budget()])
