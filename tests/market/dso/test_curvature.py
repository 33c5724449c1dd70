import numpy as np
import pytest

import pp_cpts
from pp_cpts.market.dso import curvature
from tests import systems


def test_thinning_keeps_the_direction_in_which_all_tariffs_move():
    generator = np.random.default_rng(0)
    scale = generator.uniform(0.5, 2, 30)
    change = generator.standard_normal(30)
    matrix = scale[:, None] * (0.97 * np.eye(30) + 0.03) * scale
    found_scale, directions, stretch = curvature._thinned(matrix)
    scaled = found_scale * change
    thinned = scaled + directions @ (stretch * (directions.T @ scaled))
    assert thinned @ thinned == pytest.approx(change @ matrix @ change, rel=0.04)
    assert np.abs(directions.sum(axis=0)).max() == pytest.approx(np.sqrt(30))


def test_thinned_curvature_leads_to_the_same_gain(monkeypatch):
    net, road, _ = systems.random_system(1, 2, 12, choice=pp_cpts.ChargingChoice(220))
    monkeypatch.setattr("pp_cpts.charging.sites.plain._PRICES_PER_WINDOW", 16)
    exact = pp_cpts.run_pricing_equilibrium(net, road, effort=0)
    thinned = []
    usual = curvature._thinned
    monkeypatch.setattr(curvature, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(curvature, "_thinned", lambda matrix: thinned.append(len(matrix)) or usual(matrix))
    result = pp_cpts.run_pricing_equilibrium(net, road, effort=0)
    assert min(thinned) > curvature._KEPT_DIRECTIONS
    assert result.converged
    assert result.figures["gain_over_flat"] == pytest.approx(exact.figures["gain_over_flat"], rel=0.01)
