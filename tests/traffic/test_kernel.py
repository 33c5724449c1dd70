from pathlib import Path

import pytest

from pp_cpts.traffic import kernel


@pytest.mark.parametrize("has_home", [True, False])
def test_the_cache_moves_on_from_places_that_cannot_be_written_to(tmp_path, monkeypatch, has_home):
    (tmp_path / "__pycache__").write_text("a file, where a folder would have to be")
    home = tmp_path / ("home" if has_home else "__pycache__")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(kernel, "__file__", str(tmp_path / "kernel.py"))
    monkeypatch.setattr(kernel.platformdirs, "user_cache_path", lambda name: home / name)
    monkeypatch.setattr(kernel.tempfile, "gettempdir", lambda: str(tmp_path))
    folder = kernel.cache_folder.__wrapped__()
    assert folder.is_dir()
    assert folder.parent.parent == Path(home if has_home else tmp_path)
