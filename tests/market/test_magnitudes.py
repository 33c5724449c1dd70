import re

import pytest

import pp_cpts
from pp_cpts import set_profile, update_demand, update_evcs
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.market.options import Options
from pp_cpts.simulate.study.reading import read_day_study


def warnings_about(net, road, **options):
    with collecting_warnings() as messages:
        read_day_study(net, road, Options(**options))
    return messages


def scale_prices(net, road, factor):
    set_profile(net, "ext_grid", "price_per_mwh", [50 * factor, -70 * factor])
    net.load["price_per_mwh"] *= factor
    net.evcs[net.evcs.filter(like="per_mwh").columns] *= factor
    update_demand(road, reference_price_per_mwh=200 * factor)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda net, road: set_profile(net, "ext_grid", "price_per_mwh", [0.05, 0.08]), "wholesale.*per kWh"),
        (lambda net, road: {"tariff": 0.12}, "tariff is at most 0.12.*per kWh"),
        (lambda net, road: update_evcs(net, 0, min_price_per_mwh=0.3, max_price_per_mwh=0.7), "of 'mall'.*per kWh"),
        (lambda net, road: update_demand(road, choice=pp_cpts.ChargingChoice(0.55)), "elsewhere.*per kWh"),
        (lambda net, road: scale_prices(net, road, 0.001), "value_of_time_per_h.*per kWh"),
        (lambda net, road: set_profile(net, "load", "scaling", [80, 90]), "scaling reaches 90.*percent"),
        (lambda net, road: set_profile(net, "load", "p_mw", [400, 300], 3), "rows 3: p_mw reaches 400.*kW"),
        (lambda net, road: set_profile(net, "load", "q_mvar", [40, 30], 3), "q_mvar reaches 40.*kvar"),
        (lambda net, road: net.load.update({"p_mw": {5: 400.0}}), "rows 5: p_mw reaches 400.*kW"),
        (lambda net, road: update_demand(road, energy_kwh=0.045), "looks like MWh"),
        (lambda net, road: update_demand(road, period_h=15), "looks like minutes"),
        (lambda net, road: update_evcs(net, 0, charging_time_min=0.5), "'mall'.*looks like hours"),
        (lambda net, road: update_evcs(net, 1, operator="VOLT"), "'Volt', 'VOLT'"),
    ],
)
def test_a_slip_gets_one_warning_that_names_the_unit(town, mistake, message):
    (found,) = warnings_about(*town, **mistake(*town) or {})
    assert re.search(message, found), found


@pytest.mark.parametrize("factor", [1e-3, 1, 160, 17_000])
def test_a_sound_study_is_quiet_in_any_currency(town, factor):
    net, road = town
    scale_prices(net, road, factor)
    update_demand(road, value_of_time_per_h=10 * factor, shift_cost=3 * factor)
    update_evcs(net, 0, max_tariff_per_mwh=1e6 * factor)
    assert warnings_about(net, road, tariff=120 * factor) == warnings_about(net, road) == []


def test_a_run_that_fails_still_gives_the_warning(town):
    set_profile(town[0], "load", "p_mw", [400, 300], 17)
    with pytest.warns(pp_cpts.CptsWarning, match="looks like kW"), pytest.raises(pp_cpts.InfeasibleError):
        pp_cpts.run_pricing_equilibrium(*town)
