"""Plots in matplotlib. Each draws on `ax`, or on new axes, and returns them."""

from pp_cpts.report.charts import convergence, loads, mean_prices, payoffs, prices, profits, tariffs, voltages
from pp_cpts.report.maps import grid_loading, road_flows, system
from pp_cpts.report.remedies import remedy_costs, remedy_map
from pp_cpts.report.sheets import tariff_sheet

__all__ = [
    "convergence",
    "grid_loading",
    "loads",
    "mean_prices",
    "payoffs",
    "prices",
    "profits",
    "remedy_costs",
    "remedy_map",
    "road_flows",
    "system",
    "tariff_sheet",
    "tariffs",
    "voltages",
]
