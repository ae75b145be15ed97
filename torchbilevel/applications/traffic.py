"""Traffic assignment: user equilibrium fixes each link's total flow, but not how it splits among the origins."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import torchbilevel as tb
from torchbilevel.applications.drawing import render
from torchbilevel.applications.inputs import as_array, check_amount, refuse_without
from torchbilevel.applications.polyhedra import Polyhedron
from torchbilevel.applications.remarks import choice, generated, largest
from torchbilevel.applications.roads import (
    delay_at_capacity,
    fixed_cost,
    link_cost,
    plot_map,
    route_costs,
    town,
    usable_links,
)
from torchbilevel.files import InputError, Network, read_tntp_network, read_tntp_trips
from torchbilevel.files.errors import FilePath, note, option


def traffic(
    network: FilePath | None = None,
    trips: FilePath | None = None,
    *,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
    encoding: str | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    seed: int = 0,
) -> tb.Case:
    """The least-norm flows by origin among the user equilibria, which minimise Beckmann's potential."""
    check_amount("toll_factor", toll_factor)
    check_amount("distance_factor", distance_factor)
    if network is None:
        refuse_without("network", trips=trips, encoding=encoding)
        roads, demand = town(seed)
    elif trips is None:
        raise ValueError(f"network is set, but trips is not. Name the trip table with {option('trips', 'FILE')}.")
    else:
        roads = read_tntp_network(network, encoding=encoding)
        demand = read_tntp_trips(trips, roads, encoding=encoding)
    if toll_factor is None and not roads.toll_factor and roads.toll.any():
        text = (
            f"it has tolls, on {np.count_nonzero(roads.toll):,} of its links, but no factor, so they count for nothing"
        )
        note(str(network), f"{text}; give the time that a unit of toll is worth with {option('toll_factor', 0.02)}")
    roads = replace(
        roads,
        toll_factor=roads.toll_factor if toll_factor is None else toll_factor,
        distance_factor=roads.distance_factor if distance_factor is None else distance_factor,
    )
    # Trips within a zone use no link.
    np.fill_diagonal(demand, 0.0)
    _check(roads, demand, str(network), str(trips))

    # One unknown for each origin and each link that it can use.
    origins = np.flatnonzero(demand.any(axis=1)).tolist()
    usable = [usable_links(roads, origin, np.flatnonzero(demand[origin])) for origin in origins]
    links, origin_of = np.concatenate(usable), np.repeat(origins, [len(each) for each in usable])
    total = _selection(links, len(roads.capacity))
    balances = [_balance(roads, origin, each, demand[origin]) for origin, each in zip(origins, usable, strict=True)]
    inflow = sparse.block_diag([matrix for matrix, _ in balances], format="csr")
    arrivals = np.concatenate([amounts for _, amounts in balances])

    potential = [tb.Linear(fixed_cost(roads)[links]), tb.Box(0.0, np.inf), tb.Box(arrivals, arrivals).at(inflow)]
    delay = delay_at_capacity(roads)
    if len(busy := np.intersect1d(links, np.flatnonzero(delay))):
        parts = (
            torch.as_tensor(part[busy], dtype=dtype, device=device) for part in (delay, roads.capacity, roads.power)
        )
        potential.append(Congestion(*parts).at(total[busy]))
    problem = tb.Bilevel(outer=tb.Minimize(tb.SquaredDistance()), inner=tb.Minimize(*potential))

    link_names = [f"{tail}->{head}" for tail, head in zip(roads.init_node, roads.term_node, strict=True)]

    def tables(x: Tensor) -> dict[str, dict[str, Any]]:
        ends = {"from": roads.init_node[links], "to": roads.term_node[links]}
        return {"flows_by_origin.csv": {"origin": origin_of + 1, "link": links + 1, **ends, "flow": as_array(x)}}

    def explain(result: tb.Result) -> list[str]:
        flow = total @ as_array(result.x)
        cost = link_cost(roads, flow)
        cheapest = sum(
            demand[o, demand[o] > 0] @ route_costs(roads, o, cost)[np.flatnonzero(demand[o])] for o in origins
        )
        # All equilibria have the same flow wherever the cost rises with it.
        sides = [(inflow, arrivals, arrivals), (total[busy], flow[busy], flow[busy])]
        equilibria = Polyhedron(0.0, np.inf, sides, fixed_cost(roads)[links] * (delay[links] == 0))
        return [
            *generated(network, "a town of 16 crossings", seed, "network"),
            f"{demand.sum():,.10g} trips on {len(flow):,} links cost {flow @ cost:,.10g} in all.",
            f"The relative gap to the cheapest routes is {abs(flow @ cost - cheapest) / (cheapest or 1.0):.1e}.",
            f"A link's cost is its time + {roads.toll_factor:g}·toll + {roads.distance_factor:g}·length.",
            *choice(result, equilibria, "equilibrium flows by origin"),
            largest("link flows", link_names, flow),
        ]

    return tb.Case(
        problem,
        torch.zeros(len(links), dtype=dtype, device=device),
        names=[f"origin {origin + 1}: {link_names[link]}" for origin, link in zip(origin_of, links, strict=True)],
        rows=lambda x: (link_names, total @ as_array(x)),
        tables=tables,
        picture=lambda x: render(lambda figure: plot_map(figure, roads, total @ as_array(x)), 7.0, 5.5),
        explain=explain,
    )


@dataclass(frozen=True, eq=False)
class Congestion(tb.Term):
    """The integral of the delay·(flow / capacity)^power of each link, summed."""

    delay: Tensor
    capacity: Tensor
    power: Tensor

    def __call__(self, flow: Any) -> Tensor:
        # Convex at the slightly negative flows that a solver may try. Differentiating abs twice would take
        # seconds at first, as PyTorch then imports its compiler.
        load = flow.where(flow >= 0, -flow) / self.capacity
        return (self.delay * self.capacity / (self.power + 1) * load ** (self.power + 1)).sum()


def _check(roads: Network, demand: np.ndarray, network: str, trips: str) -> None:
    cost = fixed_cost(roads)
    for link in np.flatnonzero(cost < 0):
        cause = f"the toll makes the cost from node {roads.init_node[link]} to node {roads.term_node[link]} negative"
        raise InputError(network, cause, "Raise the toll, or lower the toll factor")
    if not demand.any():
        raise InputError(trips, "no trip leaves its zone", "Add trips between different zones")
    for origin in np.flatnonzero(demand.any(axis=1)).tolist():
        for zone in np.flatnonzero(np.isinf(route_costs(roads, origin, cost)[: roads.zones]) & (demand[origin] > 0)):
            cause = f"there are trips from zone {origin + 1} to zone {zone + 1}, but no route"
            raise InputError(network, cause, "Add the missing links, or check the <FIRST THRU NODE>")


def _selection(rows: np.ndarray, height: int) -> sparse.csr_array:
    """The matrix whose column j has a single one, in rows[j]."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(height, len(rows)))


def _balance(roads: Network, origin: int, links: np.ndarray, demand: np.ndarray) -> tuple[Any, np.ndarray]:
    """The net inflow of one origin's traffic at the nodes it reaches, and the trips that end there."""
    tail, head = roads.init_node[links] - 1, roads.term_node[links] - 1
    # The origin's own balance follows from the others.
    nodes = np.setdiff1d(head, [origin])
    inflow = _selection(head, roads.nodes) - _selection(tail, roads.nodes)
    return inflow[nodes], np.pad(demand, (0, roads.nodes - roads.zones))[nodes]
