import ast
import tomllib
from collections import Counter
from pathlib import Path

import networkx as nx
import pytest

PACKAGE = Path(__file__).parents[1] / "pp_cpts"
# Within each order, a package may import only those of earlier layers.
ORDERS = {
    "all": [
        ["core"],
        ["model"],
        ["traffic", "grid", "charging"],
        ["market"],
        ["simulate"],
        ["planning"],
        ["io"],
        ["networks", "batch"],
        ["report"],
        ["cli"],
    ],
    "model": [["model.elements", "model.road", "model.tariffs"], ["model.wallboxes"]],
    "traffic": [["traffic.reading"], ["traffic.assignment"], ["traffic.choice"]],
    "grid": [["grid.reading"], ["grid.flow"], ["grid.opf"], ["grid.limits"]],
    "market": [["market.operators"], ["market.dso"], ["market.audit"], ["market.optimise"]],
    "planning": [["planning.hosting", "planning.reinforcement", "planning.tariff_design"], ["planning.comparison"]],
    "io": [["io.tables"], ["io.study", "io.roads"]],
}
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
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


def test_no_modules_import_each_other():
    graph = nx.DiGraph()
    for module, tree in TREES.items():
        for node in (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)):
            names = {node.module, *(f"{node.module}.{name.name}" for name in node.names)}
            graph.add_edges_from((module, name) for name in names & TREES.keys())
    assert graph.number_of_edges() > 500 and list(nx.simple_cycles(graph)) == []


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_package_ships_in_the_wheel():
    listed = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]
    found = {".".join(path.parent.relative_to(PACKAGE.parent).parts) for path in PACKAGE.rglob("*.py")}
    assert found <= set(listed["packages"])
