import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pp_cpts
from pp_cpts import EnergyCharge, Tariff
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.planning.tariff_design.windows import SheetRules
from tests.planning.checks import DAY, parks, run_days
from tests.systems import sessions, street

TIME = pd.date_range(DAY["start"], periods=24, freq="h")


def assert_keeps_rules(sheet, highest=2, lowest=0.1, min_hours=2):
    rates = sheet.per_mwh(TIME).to_numpy()
    low, standard, high = np.unique(rates)
    assert lowest - 1e-9 <= low / standard <= max(0.4, lowest + 1e-3) + 1e-9 and 1 < high / standard <= highest + 1e-9
    edges = np.flatnonzero(rates != np.roll(rates, 1))
    assert np.diff(edges, append=edges[0] + 24).min() >= min_hours


@given(st.integers(0, 10**6), st.floats(1.1, 4), st.floats(0, 0.6), st.floats(0.5, 6), st.floats(3, 3000))
def test_every_sheet_that_the_search_can_reach_keeps_the_rules(seed, highest, lowest, min_hours, standard):
    rules, generator = SheetRules(3, highest, lowest, min_hours, 0.4), np.random.default_rng(seed)
    windows = (starts := rules.starts(seed % 24))[generator.integers(len(starts))]
    for _ in range(30):
        windows = (near := list(rules.neighbours(windows, 1)))[generator.integers(len(near))]
    assert_keeps_rules(rules.sheet(windows, standard, Tariff(50)), highest, lowest, min_hours)


def enumerated(net, road, today):
    """Loading and welfare of the sheets on a grid of windows and levels, each at today's revenue."""
    market, rows = pp_cpts.Market(net, road), []
    revenue = today * market.evaluate(today).draw_mw.sum().sum()
    for low, *ratios in itertools.product([(0, 15), (8, 17), (19, 24)], [0.1, 0.4], [1.15, 1.3, 2]):
        shape, level = np.ones((24, 1)), today
        shape[slice(*low)], shape[17:19] = ratios
        assert np.diff(np.flatnonzero(np.diff(shape[:, 0]))).min() >= 2  # else it would break min_hours
        for _ in range(4):
            outcome = market.evaluate(pd.DataFrame(level * shape * [1, 1], columns=["mall", "depot"]))
            level *= revenue / (outcome.tariff * outcome.draw_mw).sum().sum()
        rows.append((outcome.max_loading_percent, outcome.tariff))
    return rows


def test_with_stations_it_is_as_good_as_an_enumeration_at_todays_revenue():
    net, road = parks(0.038)
    rows = enumerated(net, road, 100)
    with collecting_warnings():
        before = run_days(net, road, 100).figures
        flattest = pp_cpts.design_tariff(net, road, 100, **DAY)
        mildest = pp_cpts.design_tariff(net, road, 100, **DAY, objective=pp_cpts.Objective("welfare"))
        flat, mild = (run_days(net, road, tariff).figures for tariff in (flattest, mildest))
        holding = [run_days(net, road, tariff).figures["welfare"] for use, tariff in rows if use <= 100]
    for sheet, figures in ((flattest, flat), (mildest, mild)):
        assert_keeps_rules(sheet)
        assert figures["network_revenue"] == pytest.approx(before["network_revenue"], rel=0.005)
    assert flat["max_loading_percent"] <= min(use for use, _ in rows) and before["max_loading_percent"] > 100
    assert mild["overload_h"] == 0 and mild["welfare"] >= max(holding) and mild["welfare"] > flat["welfare"]


def test_it_keeps_todays_other_charges_and_the_revenue_of_the_whole_horizon():
    net, road = parks()
    today = Tariff(60, pp_cpts.DemandCharge(50, per="day"), fixed_per_month=300, wholesale=True, levies_per_mwh=20)
    days = {"start": "2024-06-12", "end": "2024-06-14"}
    with collecting_warnings():
        sheet = pp_cpts.design_tariff(net, road, today, **days, levels=2, min_hours=8)
        before, after = (run_days(net, road, tariff, **days).figures for tariff in (today, sheet))
    assert after["network_revenue"] == pytest.approx(before["network_revenue"], rel=0.005)
    assert pp_cpts.Tariff(**vars(sheet) | {"energy": 60}) == today
    assert sheet.per_mwh(TIME).value_counts().ge(8).tolist() == [True, True]


def test_with_wallboxes_that_seek_the_cheapest_hour_it_makes_no_new_peak():
    pp_cpts.create_wallboxes(net := street(), "home", [2, 3, 4] * 8, behaviour={"cheapest": 0.6, "immediate": 0.4})
    days = {"start": "2024-06-03", "end": "2024-06-06", "period_h": 0.5}
    sheet = pp_cpts.design_tariff(net, None, 95, **days)
    naive = Tariff([EnergyCharge(95), EnergyCharge(10, hours=("20:00", "06:00"))])
    before, after, rebound = (run_days(net, None, tariff, **days).figures for tariff in (95, sheet, naive))
    assert_keeps_rules(sheet)
    assert after["max_loading_percent"] < before["max_loading_percent"] < rebound["max_loading_percent"]
    assert after["wallbox_bill"] == pytest.approx(before["wallbox_bill"], rel=0.005)


def test_it_says_so_if_every_sheet_makes_a_new_peak():
    """One car comes each hour and stays for a day, so any low window gathers them."""
    log = sessions(*((time, 24, 11, 4) for time in pd.date_range("2024-06-11", periods=48, freq="h")))
    pp_cpts.create_wallboxes(net := street(), log, behaviour="cheapest")
    pp_cpts.set_profile(net, "load", "scaling", None)
    with collecting_warnings() as notes:
        pp_cpts.design_tariff(net, None, 95, **DAY, min_hours=8)
    assert any(note.startswith("Every allowed sheet that was tried makes a new peak") for note in notes)


def test_bad_rules_and_a_sheet_that_nobody_pays_are_refused():
    for arguments, words in (
        ({"levels": 4}, "1, 2 or 3"),
        ({"min_hours": 9}, "fits into a day"),
        ({}, "brings in nothing"),
    ):
        with pytest.raises(pp_cpts.InputError, match=words):
            pp_cpts.design_tariff(street(), None, 95, **DAY, **arguments)
