"""The plots in matplotlib."""

import copy
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import pp_cpts
from pp_cpts import plot
from pp_cpts.report.maps import draw_layer, grid_layer_of
from pp_cpts.report.marks import FAILING, Mark
from tests import systems
from tests.report import pages


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_charts_draw_the_results_numbers_on_the_given_axes(town_result):
    for draw, values in (
        (plot.tariffs, town_result.tariff["mall"]),
        (plot.prices, town_result.price["mall"]),
        (plot.profits, town_result.history["dso_profit"]),
    ):
        ax = plt.subplots()[1]
        assert draw(town_result, ax=ax) is ax
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), values)
    heights = [bar.get_height() for bar in plot.loads(town_result).patches]
    assert heights == pytest.approx(town_result.load_mw.T.to_numpy().ravel())


def test_maps_need_no_coordinates(town, town_result):
    net, road = town
    net.bus["geo"] = None
    road_ax, grid_ax = plot.system(net, road, town_result, period=1)
    assert len(road_ax.collections[0].get_segments()) == 8
    assert grid_ax.collections[0].get_array().max() == town_result.grid.line_loading_percent.loc[1].max()
    assert len(road_ax.figure.artists) == 2


def test_a_long_run_is_drawn_in_its_worst_period_against_each_elements_own_limit():
    net, result = pages.three_days()
    ax = plot.grid_loading(net, result)
    assert "13 Jun 18:00" in ax.get_title("left")
    assert ax.collections[0].get_array().max() == pytest.approx(2 * result.line_loading_percent[0].max())
    assert [label.get_text() for label in ax.texts] == ["line 0", "line 1"]
    at_noon = plot.voltages(net, result, period="2024-06-12 12:30").collections[2].get_offsets()[:, 1]
    np.testing.assert_allclose(at_noon, result.vm_pu.iloc[12])


def test_voltages_are_drawn_with_each_buss_own_limit():
    net, result = pages.dispatch()
    net = copy.deepcopy(net)
    net.bus["min_vm_pu"] = [0.9, 0.9, 0.97, 0.9, 0.9]
    (dashes,) = [drawn for drawn in plot.voltages(net, result).collections if drawn.get_label() == "each bus's limit"]
    assert dashes.get_offsets()[:, 1].tolist() == [0.9, 0.97, 0.9]


def test_a_loop_is_drawn_whole(town):
    net, _ = town
    net.line["in_service"] = True
    ax = plot.grid_loading(net, pp_cpts.run_soc_opf(net, 0.1))
    assert len(ax.collections[0].get_segments()) == len(net.line)


def test_loads_and_prices_are_drawn_of_any_result_that_has_them(town, town_result):
    _, _, days = pages.stations_and_wallboxes()
    drawn_mwh = sum(bar.get_height() for bar in plot.loads(days).patches)
    assert drawn_mwh == pytest.approx(days.figures["energy_mwh"] + 0.4)
    np.testing.assert_array_equal(plot.tariffs(days).lines[0].get_ydata(), days.tariff["mall"])
    for result in (town_result.grid, town_result.traffic):
        heights = [bar.get_height() for bar in plot.loads(result).patches]
        assert heights == pytest.approx(town_result.load_mw.T.to_numpy().ravel())
    np.testing.assert_array_equal(plot.prices(town_result.traffic).lines[0].get_ydata(), town_result.price["mall"])
    assert len(plot.road_flows(town[1], town_result.traffic).collections[0].get_segments()) == 8


def test_a_plot_refuses_a_result_without_what_it_draws_and_opens_no_figure(town, town_result):
    net, road, days = pages.stations_and_wallboxes()
    _, without_charging = pages.three_days()
    for draw, remedy in [
        (lambda: plot.system(net, road, days), r"result.day\(date\)"),
        (lambda: plot.convergence(days), r"result.day\(date\)"),
        (lambda: plot.prices(town_result.grid), "holds no prices. Give a result of run_pricing_equilibrium"),
        (lambda: plot.voltages(town[0], town_result.traffic), "holds no power flows"),
        (lambda: plot.voltages(systems.street(), town_result), "another net"),
        (lambda: plot.tariffs(without_charging), "no stations"),
        (lambda: plot.loads(without_charging), "neither stations nor wallboxes"),
        (lambda: plot.loads("result"), "result is a str"),
        (lambda: plot.payoffs(town_result), "payoff_matrix"),
        (lambda: plot.remedy_costs(town_result), "compare_remedies"),
    ]:
        with pytest.raises(pp_cpts.InputError, match=remedy):
            draw()
    assert plt.get_fignums() == []


def visible_labels(ax):
    """Draw the figure, and give its labels, which must lie within the axes and clear of each other."""
    ax.figure.canvas.draw()
    labels = [label for label in ax.texts if label.get_visible()]
    boxes = [Text.get_window_extent(label) for label in labels]
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.get_points())
    return [label.get_text() for label in labels]


def test_stations_at_one_bus_with_like_names_can_be_told_apart():
    net, _, result = pages.limited_day()
    assert {"depot", "…Nord Parkplatz", "…Süd Parkplatz"} <= set(visible_labels(plot.grid_loading(net, result, 0)))
    for draw in (plot.prices, plot.loads):
        assert len({text.get_text() for text in draw(result).get_legend().get_texts()}) == 4


@pytest.mark.parametrize("size", [(4, 3), (9, 5)])
def test_labels_of_marks_and_new_lines_do_not_cover_each_other(size):
    net, result = pages.dispatch()
    marks = pages.crowded_marks()
    _, ax = plt.subplots(figsize=size, layout="constrained")
    draw_layer(ax, grid_layer_of(net, result, 0, marks), operators=pd.Series(dtype=str))
    assert visible_labels(ax) == [mark.label for mark in marks]


def test_marks_lie_on_their_elements_and_one_without_a_place_is_named():
    net, result = pages.dispatch()
    elements = [("bus", 2), ("line", 0), ("trafo", 0), ("switch", 0), ("load", 2), ("bus", 99)]
    marks = [Mark(element, index, f"{element} {index}", FAILING) for element, index in elements]
    net = copy.deepcopy(net)
    net.bus["geo"] = [f'{{"type": "Point", "coordinates": [{1000 * bus}, 0]}}' for bus in net.bus.index]
    layer = grid_layer_of(net, result, 0, marks)
    assert [placed.point[0] for placed in layer.marks] == pytest.approx([2000, 1500, 500, 3200, 4000])
    assert layer.unplaced == ["bus 99"]
