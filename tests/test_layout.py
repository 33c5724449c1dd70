import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pp_cpts"
# Within each order, a package may import only those of earlier layers.
ORDERS = {
    "all": [["clock"], ["elements", "road"], ["traffic", "grid"], ["market"], ["io"], ["networks", "report", "sweep"]],
    "traffic": [["traffic.assignment"], ["traffic.choice"]],
    "market": [["market.operators"], ["market.dso"], ["market.methods"]],
    "io": [["io.tables"], ["io.study", "io.roads"]],
}


def imports_of(package):
    paths = list(PACKAGE.joinpath(*package.split(".")).rglob("*.py"))
    assert paths
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}." for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (f"{name.name}." for name in node.names)


@pytest.mark.parametrize("order", ORDERS)
def test_imports_run_one_way(order):
    rank = {name: number for number, layer in enumerate(ORDERS[order]) for name in layer}
    for package in rank:
        barred = tuple(f"pp_cpts.{other}." for other in rank if other != package and rank[other] >= rank[package])
        assert [name for name in imports_of(package) if name.startswith(barred)] == [], package
