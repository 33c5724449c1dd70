"""Every column and power flow option of the installed pandapower has a known fate, so a new one fails here."""

import importlib
import inspect
import pkgutil

import numpy as np
import pandapower as pp
import pandapower.network_schema
import pytest

import pp_cpts
from pp_cpts.grid.reading.support import _UNSUPPORTED
from tests.grid.nets import random_net
from tests.grid.test_conversion import assert_agrees_with_runpp

pytestmark = pytest.mark.filterwarnings("ignore:.*no known tap_changer_type")

FATES = {
    "carried in pandapower's own circuit": """
        bus from_bus to_bus hv_bus mv_bus lv_bus element et closed in_service vn_kv z_ohm length_km r_ohm_per_km
        x_ohm_per_km c_nf_per_km g_us_per_km parallel alpha temperature_degree_celsius vn_hv_kv vn_mv_kv vn_lv_kv
        sn_mva sn_hv_mva sn_mv_mva sn_lv_mva vk_percent vkr_percent vk_hv_percent vk_mv_percent vk_lv_percent
        vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent shift_degree shift_mv_degree shift_lv_degree
        tap_side tap_neutral tap_step_percent tap_step_degree tap_pos tap_changer_type tap_at_star_point
        tap_dependency_table id_characteristic_table tap2_side tap2_neutral tap2_step_percent tap2_step_degree tap2_pos
        tap2_changer_type leakage_resistance_ratio_hv leakage_reactance_ratio_hv rft_pu xft_pu rtf_pu xtf_pu gf_pu
        bf_pu gt_pu bt_pu step step_dependency_table pz_mw qz_mvar r_ohm x_ohm const_z_p_percent const_i_p_percent
        const_z_q_percent const_i_q_percent""",
    "carried as power or set point": """
        p_mw q_mvar scaling vm_pu va_degree slack controllable ps_mw qs_mvar pn_mech_mw cos_phi efficiency_percent
        loading_percent soc_percent p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar""",
    "carried as a limit": """
        min_vm_pu max_vm_pu max_i_ka df max_loading_percent in_ka min_p_mw max_p_mw min_q_mvar max_q_mvar min_e_mwh
        max_e_mwh reactive_capability_curve id_q_capability_characteristic curve_style""",
    "for controllers only": "tap_min tap_max tap2_min tap2_max max_step",
    "for options that get a warning": """
        slack_weight tdpf wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m air_temperature_degree_celsius
        reference_temperature_degree_celsius solar_radiation_w_per_sq_m solar_absorptivity emissivity
        r_theta_kelvin_per_mw mc_joule_per_m_k""",
    "for short circuits and the zero sequence": """
        r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree vk0_percent vkr0_percent mag0_percent
        mag0_rx si0_hv_partial vector_group oltc power_station_unit xn_ohm pt_percent vkr0_x vk0_x rft0_pu xft0_pu
        rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max xdss_pu
        rdss_ohm power_station_trafo pg_percent k rx current_source generator_type lrc_pu max_ik_ka kappa cos_phi_n
        efficiency_n_percent""",
    "labels": "name type zone geo std_type",
}
CARRIED_OPTIONS = {
    "calculate_voltage_angles": False,
    "trafo_model": "pi",
    "trafo_loading": "power",
    "voltage_depend_loads": False,
    "consider_line_temperature": True,
    "enforce_p_lims": True,
    "enforce_q_lims": True,
    "algorithm": "iwamoto_nr",
    "init": "dc",
    "max_iteration": 30,
    "tolerance_mva": 1e-9,
    "check_connectivity": True,
}
WARNED_OPTIONS = {"run_control", "distributed_slack", "tdpf", "tdpf_delay_s"}


def test_every_column_has_a_fate():
    modules = {module.name for module in pkgutil.iter_modules(pandapower.network_schema.__path__)}
    elements = modules - {*_UNSUPPORTED, "vsc_schema", "measurement", "tools"}
    known = set(" ".join(FATES.values()).split())
    assert len(elements) >= 17
    for element in elements:
        schema = getattr(importlib.import_module(f"pandapower.network_schema.{element}"), f"{element}_schema")
        assert set(schema.columns) - known == set(), element


def test_every_option_has_a_fate():
    assert set(inspect.signature(pp.runpp).parameters) - {"net", "kwargs"} == {*CARRIED_OPTIONS, *WARNED_OPTIONS}


@pytest.mark.parametrize("option", CARRIED_OPTIONS)
def test_the_model_follows_the_option(option):
    net = random_net(2)
    net.trafo["shift_degree"] = net.trafo3w["shift_mv_degree"] = 0.0
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    net.load.loc[net.load.index[2], "const_z_p_percent"] = 40.0
    pp.set_user_pf_options(net, **{option: CARRIED_OPTIONS[option]})
    result = pp_cpts.run_soc_opf(net, soft_limits=True)
    pp.runpp(net, numba=False)
    assert result.exact
    np.testing.assert_allclose(result.import_mw.iloc[0], net.res_ext_grid["p_mw"], atol=1e-5)
    np.testing.assert_allclose(result.trafo_loading_percent.iloc[0], net.res_trafo["loading_percent"], atol=1e-3)


@pytest.mark.filterwarnings("ignore:The dispatch is not AC-feasible")
@pytest.mark.parametrize("option", ["run_control", "distributed_slack"])
def test_an_option_that_is_not_followed_is_named(option):
    net = random_net(2)
    pp.set_user_pf_options(net, **{option: True})
    with pytest.warns(pp_cpts.CptsWarning, match=f"{option}=True is not followed"):
        pp_cpts.run_soc_opf(net, soft_limits=True)


@pytest.mark.parametrize(
    "columns",
    [
        {"tap_changer_type": "Symmetrical", "tap_step_degree": 90.0, "tap_pos": 2},
        {"leakage_resistance_ratio_hv": 0.2, "leakage_reactance_ratio_hv": 0.8},
        {"tap2_side": "lv", "tap2_neutral": 0, "tap2_pos": 1, "tap2_step_percent": 2.0, "tap2_changer_type": "Ratio"},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_rare_transformer_columns_are_carried(columns):
    net = random_net(5)
    net.trafo = net.trafo.assign(**{"tap2_step_degree": 0.0} | columns)
    net.trafo["tap_side"], net.trafo["tap_neutral"], net.trafo["tap_step_percent"] = "hv", 0, 1.0
    assert_agrees_with_runpp(net)
