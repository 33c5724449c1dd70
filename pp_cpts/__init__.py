"""Tariffs, charging prices and EV traffic in equilibrium, on pandapower nets.

The names below are the public API; every other name is private. They load on first use, so that the
command line answers --help at once.
"""

from __future__ import annotations

import importlib
from typing import Any

__version__ = "0.1.0"

_NAMES_BY_MODULE = {
    "core.errors": [
        "ConvergenceWarning", "CptsError", "CptsWarning", "InfeasibleError", "InputError", "SolverError",
    ],
    "model.elements.evcs": ["create_evcs", "drop_evcs", "update_evcs"],
    "model.wallboxes.create": ["create_wallboxes", "drop_wallboxes", "update_wallboxes"],
    "model.elements.controllers": ["set_controller_profiles"],
    "model.elements.geo": ["Site", "nearest_site"],
    "model.elements.profiles": ["set_profile"],
    "model.elements.simbench": ["set_simbench_profiles"],
    "model.elements.standard_profiles": ["set_standard_profiles"],
    "model.road.demand": ["set_demand", "update_demand"],
    "model.road.drivers": ["ChargingChoice", "EvClass"],
    "model.road.gravity": ["make_trips"],
    "traffic.calibration": ["calibrate_choice"],
    "traffic.result": ["TrafficResult"],
    "traffic.run": ["run_traffic_assignment"],
    "simulate.results.moment": ["net_at_period"],
    "simulate.results.grid": ["GridResult"],
    "simulate.opf": ["run_soc_opf"],
    "model.tariffs.charges": ["DemandCharge", "EnergyCharge"],
    "model.tariffs.sheet": ["Tariff"],
    "io.urdb.sheet": ["read_urdb"],
    "market.dso.objective": ["Objective"],
    "market.dso.tariffs": ["TariffRule"],
    "simulate.pricing.market": ["Market", "Outcome"],
    "simulate.results.pricing": ["PricingResult"],
    "simulate.pricing.solve": ["run_pricing_equilibrium"],
    "simulate.pricing.questions": [
        "BestResponse", "PayoffMatrix", "best_response", "compute_regret", "payoff_matrix",
    ],
    "simulate.results.rows": ["compare_results"],
    "simulate.results.timeseries": ["TimeseriesResult"],
    "simulate.timeseries.solve": ["run_timeseries"],
    "simulate.replay.assess": ["assess_risk"],
    "simulate.results.risk": ["RiskResult"],
    "io.tables.sessions": ["read_sessions"],
    "planning.costs": ["Costs"],
    "planning.hosting.capacity": ["hosting_capacity"],
    "planning.tariff_design.design": ["design_tariff"],
    "planning.reinforcement.plan": ["ReinforcementPlan", "plan_reinforcement"],
    "planning.comparison.compare": ["compare_remedies"],
    "planning.comparison.result": ["Comparison"],
    "batch.run": ["run_sweep"],
    "io.tables.series": ["read_time_series"],
    "io.roads.osm": ["read_osm"],
    "io.roads.omx": ["read_omx"],
    "io.roads.tntp": ["read_tntp"],
    "io.roads.gmns": ["read_gmns"],
    "io.roads.osmnx": ["read_osmnx"],
    "io.study.folder": ["load_study", "load_study_options"],
    "io.study.writing": ["save_study"],
    "io.study.results": ["load_result", "save_result"],
    "report.html": ["write_report"],
}  # fmt: skip
_SUBMODULES = {"networks": "networks", "plot": "report.plot"}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = sorted([*_MODULE_OF, *_SUBMODULES])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        value = importlib.import_module(f"pp_cpts.{_SUBMODULES[name]}")
    elif name in _MODULE_OF:
        value = getattr(importlib.import_module(f"pp_cpts.{_MODULE_OF[name]}"), name)
    else:
        raise AttributeError(f"module 'pp_cpts' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
