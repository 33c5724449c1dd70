import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pp_cpts"
LAYERS = [["elements", "road"], ["traffic", "grid"], ["market"], ["io"], ["networks", "report", "sweep"]]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


@pytest.mark.parametrize("package", RANK)
def test_imports_run_one_way(package):
    imported = {
        node.module.split(".")[1]
        for path in (PACKAGE / package).glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pp_cpts.")
    }
    assert {other for other in imported & RANK.keys() if RANK[other] >= RANK[package]} <= {package}
