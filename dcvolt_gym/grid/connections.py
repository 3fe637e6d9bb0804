"""The buses at which a site could connect, with what a planner chooses one by."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.drawing import draw_tree
from dcvolt_gym.grid.feeder import Feeder, Grid
from dcvolt_gym.grid.network.grounding import unloaded_solver
from dcvolt_gym.grid.network.matrix import source_currents
from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.grid.radial.linear import path_impedance


class Connection(NamedTuple):
    bus: Bus
    kv: float | None  # nominal, between lines; None where the file gives none
    lines: int  # from the substation
    km: float | None  # along them
    fault_mva: float | None  # of a three-phase fault at nominal voltage, fed by the sources alone; None if unlimited


def connections(grid: Grid) -> list[Connection]:
    """List the three-phase primary buses, nearest to the substation first."""
    tree = draw_tree(grid)
    lines = dict(zip(tree.buses, tree.places[:, 0].astype(int).tolist(), strict=True))
    buses = [bus for bus in grid.primary_buses if len(grid.nodes_at(bus)) == 3 or not grid.three_phase]
    kv: Mapping[Bus, float]
    if isinstance(grid, Feeder):
        impedances = np.hypot(path_impedance(grid, grid.r), path_impedance(grid, grid.x))
        impedance, kv, km = [float(impedances[grid.position(bus)]) for bus in buses], {}, {}
    else:
        impedance, kv, km = _impedances(grid, buses), grid.kv, _distances_km(grid, tree.links.tolist())
    found = [
        Connection(bus, kv.get(bus), lines[bus], km.get(bus), grid.base_mva / own if own > 1e-12 else None)
        for bus, own in zip(buses, impedance, strict=True)
    ]
    return sorted(found, key=lambda each: (each.km or 0.0, each.lines) if len(km) == len(lines) else (0.0, each.lines))


def _impedances(network: Network, buses: list[Bus]) -> list[float]:
    """Return each bus's Thevenin impedance in p.u., for a current that is balanced as its voltages are."""
    solve = unloaded_solver(network)
    if solve is None:
        return [0.0] * len(buses)
    forcing = np.zeros(network.junctions + 1, complex)
    np.add.at(forcing, *source_currents(network))
    turns, found = np.exp(1j * np.angle(solve(forcing))), []
    for bus in buses:
        junctions = [network.nodes[row].junction for row in network.nodes_at(bus)]
        currents = np.zeros_like(forcing)
        currents[junctions] = turns[junctions] / len(junctions)
        found.append(float(abs(np.mean(solve(currents)[junctions] / turns[junctions]))))
    return found


def _distances_km(network: Network, links: list[list[int]]) -> dict[Bus, float]:
    """Return the distance of each bus whose lines from the substation all have a length."""
    if not any(element.km for element in network.elements):
        return {}
    bus_at, lengths = {node.junction: node.bus for node in network.nodes}, defaultdict[frozenset[Bus], float](float)
    for element in network.elements:
        if element.km:
            lengths[frozenset(bus_at[junction] for junction in element.junctions if junction in bus_at)] = element.km
    beyond = defaultdict(list)
    for near, far in links:
        beyond[network.buses[near]].append(network.buses[far])
    km = {source.bus: 0.0 for source in network.sources}
    waiting = list(km)
    for bus in waiting:
        new = {other: km[bus] + lengths[frozenset((bus, other))] for other in beyond[bus] if other not in km}
        km |= new
        waiting += new
    return {bus: distance for bus, distance in km.items() if not math.isnan(distance)}
