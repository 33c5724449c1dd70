from pathlib import Path

import pytest

from pp_cpts import run_pricing_equilibrium
from pp_cpts.core import kernels as kernel
from pp_cpts.traffic.assignment.balance import balance
from pp_cpts.traffic.assignment.compile_balance import balance_nothing
from pp_cpts.traffic.assignment.search import search_block
from pp_cpts.traffic.assignment.swaps import find_swaps
from pp_cpts.traffic.assignment.ties import _ties_from_origins
from pp_cpts.traffic.choice import precompile


@pytest.mark.parametrize("has_home", [True, False])
def test_the_cache_moves_on_from_places_that_cannot_be_written_to(tmp_path, monkeypatch, has_home):
    (tmp_path / "__pycache__").write_text("a file, where a folder would have to be")
    home = tmp_path / ("home" if has_home else "__pycache__")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(kernel, "__file__", str(tmp_path / "core" / "kernels.py"))
    monkeypatch.setattr(kernel.platformdirs, "user_cache_path", lambda name: home / name)
    monkeypatch.setattr(kernel.tempfile, "gettempdir", lambda: str(tmp_path))
    folder = kernel.cache_folder.__wrapped__()
    assert folder.is_dir()
    assert folder.parent.parent == Path(home if has_home else tmp_path)


def test_what_is_compiled_ahead_is_what_a_game_calls(town):
    balance_nothing()
    precompile._compile_own_share()
    run_pricing_equilibrium(*town, tariff=120, effort=0)
    for ahead in (balance, find_swaps, search_block, _ties_from_origins):
        assert len(ahead.signatures) == 1
