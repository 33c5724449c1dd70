"""The user's entry to the report, which chooses the page for a result."""

from __future__ import annotations

from pathlib import Path

from pp_cpts.core.errors import InputError, collecting_warnings
from pp_cpts.io.study.report_file import check_report_path, save_report
from pp_cpts.io.tables.text import PathLike
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.road.links import Road, check_road
from pp_cpts.planning.comparison.result import Comparison
from pp_cpts.report.day import day_page
from pp_cpts.report.decision import decision_page
from pp_cpts.report.dispatch import dispatch_page
from pp_cpts.report.layers import check_net_of, link_flow_vph
from pp_cpts.report.timeseries import timeseries_page
from pp_cpts.simulate.results.grid import GridResult
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.rows import check_result
from pp_cpts.simulate.results.timeseries import TimeseriesResult

Reported = PricingResult | TimeseriesResult | GridResult | Comparison


def write_report(
    path: PathLike,
    net: Net,
    road: Road | None,
    result: Reported,
    *,
    flat: PricingResult | None = None,
    compare: bool = True,
) -> None:
    """Write an HTML report that opens with the answer in plain words, has a map and charts, and works offline.

    An earlier report at `path` is replaced, unless you have changed it. Any other file there is refused.

    Parameters
    ----------
    road
        The one that was run. Only a day's pricing game needs it, so for other results it may be None.
    result
        Of a day, a long run, a dispatch or a comparison.
    flat
        The same day's result for `tariff="flat"`, to compare with. It is computed if left out.
    compare
        False skips what needs more solving: that flat run, and a small study's payoff matrix.
    """
    path = Path(path)
    check_report_path(path)
    save_report(path, render_report(net, road, result, flat=flat, compare=compare))


def render_report(
    net: Net, road: Road | None, result: Reported, *, flat: PricingResult | None = None, compare: bool = True
) -> bytes:
    """Make the page that `write_report` writes."""
    _check_reported(result)
    with collecting_warnings():  # the result's own notes already hold those about the input
        if isinstance(result, TimeseriesResult):
            return timeseries_page(net, result)
        check_net(net)
        if isinstance(result, Comparison):
            return decision_page(net, result)
        if isinstance(result, GridResult):
            check_net_of(net, result.vm_pu, result.line_loading_percent)
            return dispatch_page(net, result)
        _check_day(net, road, result, flat)
        return day_page(net, road, result, flat, compare)


def _check_reported(result: object) -> None:
    if isinstance(result, Reported):
        return
    remedy = "Give a result of run_pricing_equilibrium, run_timeseries, run_soc_opf or compare_remedies."
    if isinstance(result, RiskResult):
        remedy = "Set it as the `risk` of the result that it replayed, and give that result."
    raise InputError(f"result is a {type(result).__name__}, which has no report. {remedy}")


def _check_day(net: Net, road: Road | None, result: PricingResult, flat: PricingResult | None) -> None:
    """Refuse what does not belong to a day's result, before anything is solved."""
    check_net_of(net, result.grid.vm_pu, result.grid.line_loading_percent)
    check_road(road)
    link_flow_vph(road, result.traffic)
    if flat is None:
        return
    check_result(flat, "flat")
    if flat.tariff.shape != result.tariff.shape:
        raise InputError("flat has other periods or stations than the result. Run the same study with tariff='flat'.")
