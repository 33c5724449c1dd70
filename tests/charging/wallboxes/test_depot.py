"""Wallboxes behind one connection, against cases by hand, properties and linear programmes."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

import pp_cpts
from pp_cpts import DemandCharge, Tariff
from pp_cpts.charging.draws import Offer
from pp_cpts.charging.wallboxes.charging import CHEAPEST, IMMEDIATE, SPREAD, Stays, Steps, charge, mean_kw
from pp_cpts.charging.wallboxes.depot import manage
from pp_cpts.charging.wallboxes.load import Wallboxes
from pp_cpts.core.clock.periods import Clock
from pp_cpts.model.elements.profiles import read_profiles
from pp_cpts.model.elements.timing import on_clock
from pp_cpts.simulate.study.variants import apply_variant, listed_variants
from tests.charging.wallboxes.test_charging import START, charged
from tests.charging.wallboxes.test_element import same_load
from tests.systems import NIGHT, sessions, street

MIXED = {"immediate": 0.4, "cheapest": 0.4, "spread": 0.2}
BEHAVIOURS = ["immediate", "cheapest", "spread", MIXED]
SEEDS = st.integers(0, 10_000)


class RandomDepot:
    """Unequal cars on a site whose price, rating and limit change by the hour."""

    def __init__(self, seed, behaviours, most_delay_s=0, n_hours=30, n_cars=25):
        generator = np.random.default_rng(seed)
        self.horizon_s = 3600 * n_hours
        hour_s = 3600 * np.arange(n_hours)
        stay_s = generator.integers(600, 14 * 3600, n_cars)
        arrival_s = generator.integers(0, self.horizon_s - stay_s)
        power_kw = generator.choice([3.7, 11, 22, 50], n_cars)
        energy_kwh = generator.uniform(0, 1.05, n_cars) * np.minimum(power_kw, 22) * stay_s / 3600
        behaviour = generator.choice(behaviours, n_cars)
        spare_s = np.maximum(stay_s - 3600 * energy_kwh / np.minimum(power_kw, 11), 0)
        delay_s = np.minimum(generator.uniform(0, most_delay_s, n_cars), spare_s) * (behaviour != SPREAD)
        times_s = (arrival_s.astype(float), (arrival_s + stay_s).astype(float))
        self.stays = Stays(np.zeros(n_cars, int), *times_s, energy_kwh, power_kw, behaviour, delay_s)
        self.price = Steps.of(hour_s, generator.choice([10, 50, 90, 200], n_hours))
        self.rating = Steps.of(hour_s, generator.choice([11, 22], n_hours, p=[0.1, 0.9]))
        mean_need_kw = energy_kwh.sum() / n_hours
        by_hour = generator.choice([0, 0.5, 1], n_hours, p=[0.05, 0.15, 0.8])
        self.limit = Steps.of(hour_s, generator.uniform(0.7, 2.5) * mean_need_kw * by_hour)

    def managed(self, limit=None):
        return manage(self.stays, self.price, self.rating, limit or self.limit, self.horizon_s)

    def optimum(self, value_per_kwh):
        """Solve for the kWh of each car between any two events. Return their sum, and its cost."""
        stays = self.stays
        edge_s = np.unique([*range(0, self.horizon_s + 1, 3600), *stays.arrival_s, *stays.departure_s])
        start_s = edge_s[:-1]
        length_h = np.diff(edge_s) / 3600
        car, span = np.nonzero((stays.arrival_s[:, None] <= start_s) & (start_s < stays.departure_s[:, None]))
        pair = np.arange(len(car))
        by_car = sparse.coo_array((np.ones(len(car)), (car, pair)), (len(stays.row), len(car)))
        by_span = sparse.coo_array((np.ones(len(car)), (span, pair)), (len(start_s), len(car)))
        most_kwh = np.minimum(stays.power_kw[car], self.rating.at(start_s)[span]) * length_h[span]
        price = self.price.at(start_s)[span]
        best = linprog(
            price - value_per_kwh,
            A_ub=sparse.vstack([by_car, by_span]),
            b_ub=np.concatenate([stays.energy_kwh, self.limit.at(start_s) * length_h]),
            bounds=np.column_stack([np.zeros(len(car)), most_kwh]),
        )
        return best.x.sum(), best.x @ price


@pytest.mark.parametrize("behaviours", [[IMMEDIATE], [CHEAPEST], [SPREAD], [IMMEDIATE, CHEAPEST, SPREAD]])
@settings(max_examples=25)
@given(SEEDS, st.sampled_from([0, 3 * 3600]))
def test_a_depot_keeps_its_limits_and_delivers_what_a_linear_programme_does(behaviours, seed, most_delay_s):
    depot = RandomDepot(seed, behaviours, most_delay_s)
    stays = depot.stays
    load, charged_kwh, unmet_kwh = depot.managed()
    assert (load.power_kw >= -1e-9).all() and (load.power_kw <= depot.limit.at(load.start_s) + 1e-9).all()
    is_parked = (stays.arrival_s[:, None] <= load.start_s) & (load.end_s <= stays.departure_s[:, None])
    most_kw = is_parked * np.minimum(stays.power_kw[:, None], depot.rating.at(load.start_s))
    length_h = (load.end_s - load.start_s) / 3600
    assert (load.power_kw <= most_kw.sum(axis=0) + 1e-9).all() and (charged_kwh <= most_kw @ length_h + 1e-9).all()
    assert charged_kwh + unmet_kwh == pytest.approx(stays.energy_kwh, abs=1e-6)
    assert load.power_kw @ length_h == pytest.approx(charged_kwh.sum())
    assert charged_kwh.sum() == pytest.approx(depot.optimum(value_per_kwh=1000)[0], rel=1e-7)


@given(SEEDS)
def test_cheapest_pays_what_a_linear_programme_does(seed):
    depot = RandomDepot(seed, [CHEAPEST])
    load = depot.managed().load
    cost = (load.power_kw * (load.end_s - load.start_s) / 3600) @ depot.price.at(load.start_s)
    assert cost == pytest.approx(depot.optimum(value_per_kwh=1000)[1], rel=1e-7)


@given(SEEDS)
def test_a_limit_at_the_cars_own_peak_changes_nothing(seed):
    depot = RandomDepot(seed, [IMMEDIATE, CHEAPEST, SPREAD], most_delay_s=3600)
    alone_kw, unmet_kwh = charge(depot.stays, depot.price, depot.rating, 60, (1, depot.horizon_s // 60))
    peak_kw = depot.managed(Steps.of(np.zeros(1), np.array([1e9]))).load.power_kw.max()
    managed = depot.managed(Steps.of(np.zeros(1), np.array([peak_kw])))
    assert mean_kw(managed.load, 60.0, depot.horizon_s // 60) == pytest.approx(alone_kw[0], abs=1e-7)
    assert managed.unmet_kwh == pytest.approx(unmet_kwh)


def test_a_site_that_is_never_empty_still_gets_the_most_energy():
    depot = RandomDepot(1, [IMMEDIATE, CHEAPEST, SPREAD], n_hours=24 * 32, n_cars=1100)
    order = np.argsort(depot.stays.arrival_s)
    occupied_until_s = np.maximum.accumulate(depot.stays.departure_s[order])
    assert (depot.stays.arrival_s[order][1:] < occupied_until_s[:-1])[10:-10].all()
    load, charged_kwh, unmet_kwh = depot.managed()
    assert (load.power_kw <= depot.limit.at(load.start_s) + 1e-9).all() and unmet_kwh.sum() > 100
    assert charged_kwh.sum() == pytest.approx(depot.optimum(value_per_kwh=1000)[0], rel=1e-4)


@pytest.mark.parametrize(
    ("behaviour", "expected_kw"),
    [
        ("immediate", [20] * 8 + [0] * 5),
        ("cheapest", [0, 0, 20] + [0] * 3 + [20] * 7),  # all the night, and the first hour of the middle price
        ("spread", [160 / 13] * 13),
    ],
)
def test_four_vans_by_hand(behaviour, expected_kw):
    net = street()
    pp_cpts.create_wallboxes(net, sessions(*[("2024-06-12 18:00", 13, 40, 2)] * 4), None, 11, behaviour, max_draw_kw=20)
    load_kw, table = charged(net, period_h=1)
    assert load_kw.iloc[18:31, 0].tolist() == pytest.approx(expected_kw, abs=1e-6)
    assert table["energy_mwh"].tolist() == pytest.approx([0.04] * 4)


def test_the_most_urgent_car_goes_first():
    net = street()
    log = sessions(("2024-06-12 22:00", 10, 22, 2), ("2024-06-12 22:00", 5, 22, 2))
    pp_cpts.create_wallboxes(net, log, max_draw_kw=11)
    assert charged(net, days=1)[1]["energy_mwh"].tolist() == pytest.approx([0, 0.022])  # until midnight


def test_spread_starts_early_enough_for_a_curtailed_morning():
    net = street()
    pp_cpts.create_wallboxes(net, sessions(("2024-06-12 00:00", 8, 24, 2)), behaviour="spread")
    pp_cpts.set_profile(net, "wallboxes", "max_draw_kw", [np.inf] * 4 + [0] * 20)
    assert charged(net, days=1, period_h=1)[0].iloc[:8, 0].tolist() == pytest.approx([6] * 4 + [0] * 4)


@pytest.mark.parametrize("max_draw_kw", [None, 50])
@pytest.mark.parametrize("behaviour", ["immediate", "cheapest", "spread"])
def test_a_logs_power_caps_its_session(behaviour, max_draw_kw):
    net = street()
    log = sessions(("2024-06-12 08:00", 2, 10, 2), ("2024-06-12 12:00", 2, 22, 2)).assign(power_kw=[3.7, np.nan])
    pp_cpts.create_wallboxes(net, log, None, 11, behaviour, random_delay_min=30, max_draw_kw=max_draw_kw)
    load_kw, table = charged(net, period_h=1)
    assert load_kw.iloc[8:14, 0].tolist() == pytest.approx([3.7, 3.7, 0, 0, 11, 11])
    assert table["unmet_mwh"].tolist() == pytest.approx([0.0026, 0])


@pytest.mark.filterwarnings("ignore:The bill covers only")
def test_one_bill_is_shared_out_by_energy():
    net = street()
    sheet = Tariff(50, DemandCharge(3000, per="day"), fixed_per_month=30)
    log = sessions(("2024-06-12 08:00", 4, 11, 2), ("2024-06-12 08:00", 4, 33, 2), ("2024-06-13 08:00", 4, 0, 2))
    pp_cpts.create_wallboxes(net, log, tariff=sheet, max_draw_kw=15)
    bills = charged(net, period_h=24)[1][["energy", "demand", "fixed"]]
    assert bills.to_numpy() == pytest.approx(np.outer([0.25, 0.75, 0], [0.044 * 50, 0.015 * 3000, 2]))
    pp_cpts.update_wallboxes(net, sessions="depot", buses=[2, 2])
    assert charged(net, start="2024-06-16", days=1)[1]["total"].tolist() == pytest.approx([0.5, 0.5])  # an idle Sunday


def vans(**settings):
    net = street()
    pp_cpts.create_wallboxes(net, "depot", [2] * 24, 22, name="vans", **{"max_draw_kw": 90} | settings)
    return net


@pytest.mark.parametrize("behaviour", BEHAVIOURS)
def test_no_window_of_a_replay_passes_a_limit_that_is_finer_than_the_periods(behaviour):
    net = vans(behaviour=behaviour, random_delay_min=45)
    half_hours = pd.timedelta_range(0, periods=48, freq="30min")
    pp_cpts.set_profile(net, "wallboxes", "max_draw_kw", pd.Series([120, 30] * 24, half_hours))
    stored = read_profiles(net)
    wallboxes = Wallboxes(net, stored, on_clock(net, stored, Clock(48, 1, START, True)))
    sample = wallboxes.sampler(Clock(2880, 1 / 60, START, True), Offer(NIGHT))(np.random.default_rng(0))
    headroom_kw = np.repeat([120, 30] * 48, 30) - 1000 * sample.load_mw[:, 0]
    assert headroom_kw.min() == pytest.approx(0, abs=1e-9)


def test_a_day_sees_the_same_load_as_that_day_of_a_longer_run():
    net = vans(behaviour=MIXED, random_delay_min=20)
    week_kw = charged(net, start="2024-06-10", days=7)[0]
    day_kw = charged(net, start="2024-06-12 06:00", days=0.5)[0]  # some have left, and some are still to come
    assert day_kw.max().item() > 0 and day_kw.to_numpy() == pytest.approx(week_kw.loc[day_kw.index].to_numpy())


def test_a_run_and_its_variant_keep_their_limits():
    net = vans()
    for variant in listed_variants([{}, {"wallboxes": {"vans": {"max_draw_kw": 120}}}], net):
        apply_variant(net, None, variant)
        run = pp_cpts.run_timeseries(net, None, NIGHT, start="2024-06-12", end="2024-06-14", period_h=0.25)
        assert 1000 * run.figures["wallbox_peak_mw"] == pytest.approx(120 if variant else 90)
        assert run.wallboxes["energy_mwh"].sum() == pytest.approx(run.wallbox_mw.sum().item() / 4)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_limit_and_its_profile_survive_files_and_changes(tmp_path):
    net = vans()
    pp_cpts.create_wallboxes(net, "home", [2, 3], name="homes")
    pp_cpts.create_wallboxes(net, "work", [3] * 9, name="staff")
    pp_cpts.set_profile(net, "wallboxes", "max_draw_kw", pd.Series([5, np.inf], ["0:00", "12:00"]), "staff")
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    pp_cpts.save_study(tmp_path / "study", net, None)
    assert (tmp_path / "study" / "study.toml").read_text().count("max_draw_kw = 90") == 1
    changed = copy.deepcopy(net)
    pp_cpts.update_wallboxes(changed, "vans", buses=[2] * 24)
    pp_cpts.update_wallboxes(changed, "staff", buses=[3] * 9)
    from_json = pp.from_json_string(pp.to_json(net))
    for other in (from_json, pp.from_excel(str(tmp_path / "net.xlsx")), pp_cpts.load_study(tmp_path / "study")[0]):
        same_load(net, other)
    assert charged(changed)[0].sum(axis=1).tolist() == pytest.approx(charged(net)[0].sum(axis=1).tolist())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_merged_copies_of_a_depot_each_have_their_connection():
    merged = pp.toolbox.merge_nets(vans(), vans(), validate=False, merge_results=False)
    assert charged(merged)[0].max().tolist() == pytest.approx([90, 90])


def test_a_group_without_a_limit_keeps_its_key():
    net = vans()
    released_key = "wallboxes_436a0564381d"
    assert net.wallboxes["key"].item() != released_key
    pp_cpts.update_wallboxes(net, "vans", max_draw_kw=None)
    for unlimited in (net, vans(max_draw_kw=None), vans(max_draw_kw=np.inf)):
        assert unlimited.wallboxes["key"].item() == released_key
    assert charged(net)[0].max().item() > 150


@pytest.mark.parametrize("faulty", [0, -5, np.nan, "150", True, [150]])
def test_a_limit_that_is_no_number_above_0_is_refused(faulty):
    with pytest.raises(pp_cpts.InputError, match=r"max_draw_kw is .*above 0, or None"):
        vans(max_draw_kw=faulty)
    with pytest.raises(pp_cpts.InputError, match="max_draw_kw is"):
        pp_cpts.update_wallboxes(vans(), "vans", max_draw_kw=faulty)


def test_a_limit_in_mw_gets_a_warning():
    with pytest.warns(pp_cpts.CptsWarning, match="max_draw_kw is 0.15 .* looks like MW"):
        vans(max_draw_kw=0.15)
    with pytest.warns(pp_cpts.CptsWarning, match="looks like MW"):
        pp_cpts.update_wallboxes(vans(), "vans", buses=[2] * 200, max_draw_kw=1.5)
    net = vans()
    pp_cpts.set_profile(net, "wallboxes", "max_draw_kw", pd.Series([0.15, 0], ["0:00", "12:00"]))
    with pytest.warns(pp_cpts.CptsWarning, match="profile of max_draw_kw .* looks like MW"):
        charged(net)


def test_one_connection_needs_one_bus():
    net = street()
    pp_cpts.create_wallboxes(net, "home", [2, 3])
    before = pp.to_json(net)
    with pytest.raises(pp_cpts.InputError, match="stand at the buses 2, 3"):
        pp_cpts.create_wallboxes(net, "depot", [2, 3], name="vans", max_draw_kw=20)
    with pytest.raises(pp_cpts.InputError, match="stand at the buses 2, 3"):
        pp_cpts.update_wallboxes(net, max_draw_kw=20, in_service=False)
    assert pp.to_json(net) == before
    pp_cpts.set_profile(net, "wallboxes", "max_draw_kw", pd.Series([20, 10], ["0:00", "12:00"]))
    with pytest.raises(pp_cpts.InputError, match="stand at the buses 2, 3"):
        charged(net)
