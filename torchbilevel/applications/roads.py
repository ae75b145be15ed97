"""Road networks as graphs: usable links, shortest routes, a generated town and a map. Nodes count from 0 here."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from torchbilevel.applications.drawing import GREY
from torchbilevel.files import Network

_THINNEST = 0.9


def fixed_cost(roads: Network) -> np.ndarray:
    """The part of each link's cost that does not depend on its flow."""
    time = roads.free_flow_time * (1 + roads.b * (roads.power == 0))
    return time + roads.toll_factor * roads.toll + roads.distance_factor * roads.length


def delay_at_capacity(roads: Network) -> np.ndarray:
    return roads.free_flow_time * roads.b * (roads.power > 0)


def link_cost(roads: Network, flow: np.ndarray) -> np.ndarray:
    return fixed_cost(roads) + delay_at_capacity(roads) * (flow.clip(0) / roads.capacity) ** roads.power


def route_costs(roads: Network, origin: int, cost: np.ndarray) -> np.ndarray:
    """The cost of the cheapest route to each node; infinite where there is none."""
    return csgraph.dijkstra(_graph(roads, _open_links(roads, origin), cost), indices=origin)


def usable_links(roads: Network, origin: int, destinations: np.ndarray) -> np.ndarray:
    """The links on some way from the origin to one of its destinations. All others carry none of its flow."""
    links = _open_links(roads, origin)
    graph = _graph(roads, links, np.ones_like(roads.capacity))
    reached = np.isfinite(csgraph.dijkstra(graph, indices=origin))
    leading = np.isfinite(csgraph.dijkstra(graph.T, indices=destinations, min_only=True))
    return links[reached[roads.init_node[links] - 1] & leading[roads.term_node[links] - 1]]


def _open_links(roads: Network, origin: int) -> np.ndarray:
    tail, head = roads.init_node - 1, roads.term_node - 1
    may_leave = (tail == origin) | (roads.init_node >= roads.first_through_node)
    return np.flatnonzero(may_leave & (head != origin) & (head != tail))


def _graph(roads: Network, links: np.ndarray, cost: np.ndarray) -> sparse.csr_array:
    # A sparse matrix would add up parallel links, so only the cheapest is kept.
    links = links[np.argsort(cost[links])]
    links = links[np.unique(roads.init_node[links] * (roads.nodes + 1) + roads.term_node[links], return_index=True)[1]]
    ends = (roads.init_node[links].astype(np.int32) - 1, roads.term_node[links].astype(np.int32) - 1)
    return sparse.csr_array((cost[links], ends), shape=(roads.nodes, roads.nodes))


def town(seed: int, side: int = 4) -> tuple[Network, np.ndarray]:
    """A grid of two-way streets, and the trips between six of its crossings."""
    random, zones = np.random.default_rng(seed), 6
    grid = random.permutation(side * side).reshape(side, side) + 1
    one, other = np.append(grid[:-1], grid[:, :-1]), np.append(grid[1:], grid[:, 1:])
    ones = np.ones(2 * len(one))
    capacity, time = np.tile(random.uniform(300, 700, len(one)), 2), np.tile(random.uniform(2, 3, len(one)), 2)
    ends = np.append(one, other), np.append(other, one)
    roads = Network(zones, side * side, 1, *ends, capacity, ones, time, b=0.15 * ones, power=4 * ones, toll=0 * ones)
    return roads, random.integers(100, 400, (zones, zones)) * (1 - np.eye(zones))


def plot_map(figure: Any, roads: Network, flow: np.ndarray) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LinearSegmentedColormap

    places = _places(roads)
    ends = np.stack([places[roads.init_node - 1], places[roads.term_node - 1]], axis=1)
    # Each direction keeps to its own side of the road.
    along = ends[:, 1] - ends[:, 0]
    aside = along[:, ::-1] * [1, -1] / np.linalg.norm(along, axis=1, keepdims=True).clip(1e-12)
    thickest, most = min(5.0, 70 / len(flow) ** 0.5), max(flow.max(), 1e-300)
    ends, is_used, load = ends + 0.0035 * thickest * aside[:, None], flow > 1e-6 * most, flow / roads.capacity

    def width(amount: Any) -> Any:
        return _THINNEST + thickest * amount / most

    axes = figure.subplots()
    axes.add_collection(LineCollection(list(ends[~is_used]), colors=GREY, linewidths=0.6, linestyles=":"))
    # Every colour is dark, so that a thin line shows on white.
    colors = LinearSegmentedColormap.from_list("load", ["#1068d0", "#7030a0", "#d81818"])
    lines = LineCollection(list(ends[is_used]), linewidths=width(flow[is_used]), array=load[is_used], cmap=colors)
    lines.set_clim(0.0, max(1.0, load.max()))
    axes.add_collection(lines)
    zones = places[: roads.zones]
    axes.scatter(*zones.T, s=8 * thickest**2, color="white", edgecolor="black", zorder=2, label="zone")
    if thickest > 4:
        for zone, place in enumerate(zones, 1):
            axes.text(*place, str(zone), ha="center", va="center_baseline", fontsize=8)
    axes.plot([], [], ":", color=GREY, linewidth=0.8, label="no flow")
    for amount in (float(f"{most / 10:.2g}"), float(f"{most:.2g}")):
        axes.plot([], [], color="#404040", linewidth=width(amount), label=f"flow {amount:,g}")
    axes.autoscale_view()
    axes.set(title="Link flows, on a map laid out from the links (not to scale)", aspect="equal")
    axes.set_axis_off()
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.colorbar(lines, ax=axes, label="flow / capacity", shrink=0.8)


def _places(roads: Network) -> np.ndarray:
    """A network file has no coordinates, so these come from the hops to a few nodes (pivot MDS), within ±1."""
    links = np.arange(len(roads.capacity))
    pivots = np.unique(np.linspace(0, roads.nodes - 1, 60).astype(int))
    hops = csgraph.dijkstra(_graph(roads, links, np.ones(len(links))), directed=False, indices=pivots).T
    squares = np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 1) ** 2
    squares = squares - squares.mean(axis=0)
    left, values, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    places = np.pad(left * values**0.5, ((0, 0), (0, 1)))[:, :2]
    return places / (abs(places).max() or 1.0)
