"""Finding what cuts a charging load off from the sources, so that its error can name the cause and the remedy."""

from __future__ import annotations

from functools import cached_property
from itertools import islice

import networkx as nx

from pp_cpts.core.checks import flags, listed
from pp_cpts.grid.reading.ppc import Circuit
from pp_cpts.grid.reading.support import BUS_COLUMNS, element_name, in_service
from pp_cpts.model.elements.charging_rows import responsive_loads
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.stations import Stations

Part = tuple[str, int]  # a table of the net, and a row of it

_UPSTREAM: Part = ("upstream", 0)  # what all sources hang on
_BRANCHES = ("line", "impedance", "trafo", "trafo3w")
_SWITCHED_TABLE = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_MOST_NAMED = 4  # ways back to a source, or loads, in one message


def cut_off_charging(net: Net, stations: Stations, circuit: Circuit) -> list[str]:
    """Return an error message for each unsupplied station, and for each group of unsupplied responsive loads."""
    outages = _Outages(net)
    messages = []
    for name, bus, row in zip(stations.names, stations.table["bus"], stations.loads):
        if circuit.node_of_bus[bus] < 0:
            messages.append(
                f"Station {name!r} is at bus {bus}, which is unsupplied: {outages.explain(bus)} To leave the "
                f"station out instead, set net.load.at[{row}, 'in_service'] = False."
            )

    buses = net.load["bus"][responsive_loads(net).intersection(in_service(net.load))]
    cut_off = buses[circuit.nodes(buses) < 0]
    explanations = {bus: outages.explain(bus) for bus in cut_off.unique()}
    for explanation, group in cut_off.groupby(cut_off.map(explanations), sort=False):
        names = [element_name(net, "load", row) for row in group.index[:_MOST_NAMED]]
        more = f" and {len(group) - len(names)} more" if len(group) > len(names) else ""
        messages.append(
            f"Charging loads stand at the buses {listed(group.unique())}, which are unsupplied: {explanation} To "
            f"leave them out instead, set in_service to False in net.load for {', '.join(names)}{more}."
        )
    return messages


class _Outages:
    """The net as a graph of its buses, branches, switches and sources, whether they are in service or not."""

    def __init__(self, net: Net) -> None:
        self._net = net

    def explain(self, bus: int) -> str:
        """Name the fewest parts that keep the sources from a bus, and how to put them back."""
        ways = self._ways_to_a_source(bus)
        if not ways:
            return (
                "no line, transformer or switch leads from it to an ext_grid, whatever their in_service. "
                "Connect the bus."
            )
        parts = dict.fromkeys(part for way in ways for part in way)
        causes = ", and ".join(self._cause(part) for part in parts)
        remedies = ", or ".join(" and ".join(map(_remedy, way)) for way in ways)
        return f"{causes}. Set {remedies}."

    def _cause(self, part: Part) -> str:
        state = "open" if part[0] == "switch" else "out of service"
        return f"{element_name(self._net, *part)} is {state}"

    def _ways_to_a_source(self, bus: int) -> list[list[Part]]:
        """Return the interruptions on each of the ways that have the fewest."""
        graph, merged_into = self._merged_graph
        start = merged_into["bus", bus]
        end = merged_into[_UPSTREAM]
        if start == end or not nx.has_path(graph, start, end):
            return []
        paths = nx.all_shortest_paths(graph, start, end, weight=lambda _, part, __: int(part in self._interruptions))
        return sorted([part for part in path if part in self._interruptions] for path in islice(paths, _MOST_NAMED))

    @cached_property
    def _interruptions(self) -> set[Part]:
        net = self._net
        parts = {("switch", row) for row in net.switch.index[~flags(net.switch, "closed", True)]}
        for element in ("bus", "ext_grid", "gen", *_BRANCHES):
            parts |= {(element, row) for row in net[element].index.difference(in_service(net[element]))}
        return parts

    @cached_property
    def _merged_graph(self) -> tuple[nx.Graph, dict[Part, Part]]:
        """The graph with each island merged into one of its parts, and the part that each is merged into."""
        whole = _graph_of(self._net)
        merged_into = {part: part for part in whole}
        for island in nx.connected_components(whole.subgraph(set(whole) - self._interruptions)):
            merged_into |= dict.fromkeys(island, min(island))
        merged = nx.relabel_nodes(whole, merged_into)
        merged.remove_edges_from(list(nx.selfloop_edges(merged)))
        return merged, merged_into


def _remedy(part: Part) -> str:
    element, row = part
    column = "closed" if element == "switch" else "in_service"
    return f"net.{element}.at[{row}, {column!r}] = True"


def _graph_of(net: Net) -> nx.Graph:
    graph = nx.Graph()
    graph.add_nodes_from([_UPSTREAM, *(("bus", bus) for bus in net.bus.index)])
    for element, sources in (("ext_grid", net.ext_grid), ("gen", net.gen[flags(net.gen, "slack", False)])):
        for row, bus in sources["bus"].items():
            nx.add_path(graph, [_UPSTREAM, (element, row), ("bus", bus)])
    for element in _BRANCHES:
        for column in BUS_COLUMNS[element]:
            graph.add_edges_from(((element, row), ("bus", bus)) for row, bus in net[element][column].items())
    for row, bus, kind, element in net.switch[["bus", "et", "element"]].itertuples():
        switched = (_SWITCHED_TABLE.get(kind, kind), element)
        if graph.has_edge(("bus", bus), switched):
            graph.remove_edge(("bus", bus), switched)
        nx.add_path(graph, [("bus", bus), ("switch", row), switched])
    return graph
