"""A reduced model of a large feeder, on which a study searches before the exact solver confirms.

It keeps the sites, inverters and regulators, the trunk between them, and the nodes and elements that come nearest to a
limit in any of a few hundred power flows of the whole feeder.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.drawing import draw_tree
from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.grid.network.reduction import reduced
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.setpoint import Planner
from dcvolt_gym.study.judging import SIGNS, Allowances, middle_of
from dcvolt_gym.study.meters import regulators_of
from dcvolt_gym.study.sizing import site_sizes, size_of
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.draws import Draws, key_for
from dcvolt_gym.support.errors import InputError

FEWEST_NODES = 150  # a smaller feeder is quick enough as it is
LARGEST_SHARE = 0.5  # of its nodes: a model that keeps more gains too little
GROUPS, PROBES_PER_GROUP = 16, 16  # a group shares its taps
NEAR = {"voltage": 0.02, "extreme": 0.02, "loading": 0.3}  # a probe this close to a limit tells where it binds
SLACK = {"voltage": 5e-4, "extreme": 5e-4, "loading": 5e-3}  # by which a kept place may fall short of the worst
TRUNK_STOPS = np.array([0.02, 0.25, 0.5, 0.75])  # shares of a site's own voltage drop
LARGEST_ERROR = 0.005  # p.u.
PLAN_STEP = 0.03


class Probes(NamedTuple):
    levels: Floats  # (sources, cases)
    q: Floats
    taps: Floats


def reduced_plant(plant: Plant, allowances: Allowances, loadability_mw: float) -> Plant | None:
    """Return None where the feeder is small, or its reduced model would be nearly as large or too far off."""
    feeder, scenario = plant.feeder, plant.scenario
    devices = [*plant.model.meters, *plant.site_nodes, *(feeder.nodes_at(pv.bus) for pv in scenario.solar)]
    nodes = {row for rows in devices for row in rows}
    if len(feeder) < FEWEST_NODES or len(nodes) > LARGEST_SHARE * len(feeder):
        return None
    probes = list(_probes(plant, loadability_mw))
    voltages, loading = _solve(plant, probes)
    useful = voltages[feeder.scored].min(axis=0) > 0.85
    elements: list[int] = []
    for limit in NEAR.keys() & allowances.keys():
        if limit == "loading":
            rated = list(feeder.rated)
            elements = [rated[at] for at in _deciding(limit, loading[rated][:, useful], allowances[limit])]
        else:
            figures = np.where(np.isin(np.arange(len(feeder)), feeder.scored)[:, None], voltages[:, useful], np.nan)
            figures = np.concatenate(SIGNS[..., None] * (figures - middle_of(plant, limit)))
            nodes.update(at % len(feeder) for at in _deciding(limit, np.nan_to_num(figures), allowances[limit]))
    network = feeder.as_network() if isinstance(feeder, Feeder) else feeder
    ends = {junction for at in elements for junction in network.elements[at].junctions}
    nodes.update(row for row, node in enumerate(network.nodes) if node.junction in ends)
    try:
        small = reduced(network, nodes | _trunk(plant, nodes), elements)
        screen = Plant(scenario.model_copy(update={"feeder": small, "load_scale": 1.0, "regulators": ()}))
        rows = dict(zip(feeder.node_names, range(len(feeder)), strict=True))
        errors = (_solve(screen, probes)[0] - voltages[[rows[name] for name in small.node_names]])[small.scored]
    except (RuntimeError, InputError):  # a part that floats can leave no equivalent
        return None
    is_good = useful.any() and np.quantile(np.abs(errors[:, useful]).max(axis=0), 0.9) < LARGEST_ERROR
    return screen if is_good and len(small) <= LARGEST_SHARE * len(feeder) else None


class WholeFeederPlanner(Planner):
    """Plans the inverters' start on the whole feeder, since it weighs every node. Like loads share one plan."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self._plans: dict[bytes, Floats] = {}

    def plan(self, loads: Floats, headroom: Floats) -> Floats:
        sites, loads = len(self._plant.scenario.sites), loads.copy()
        loads[:sites] = np.exp(PLAN_STEP * np.rint(np.log(np.maximum(loads[:sites], 1e-12)) / PLAN_STEP))
        if (key := loads.tobytes()) not in self._plans:
            self._plans[key] = super().plan(loads, headroom)
        return self._plans[key]


def _probes(plant: Plant, loadability_mw: float) -> Iterator[Probes]:
    """Yield cases over all that a study may play: any size, any reactive support, drift, sun and taps."""
    scenario, base_mva, draws = plant.scenario, plant.feeder.base_mva, Draws(key_for("screening"))
    sites = len(scenario.sites)

    def uniform(rows: int, low: float, high: float) -> Floats:
        return np.reshape([draws.uniform(low, high) for _ in range(rows * PROBES_PER_GROUP)], (rows, PROBES_PER_GROUP))

    for size in np.geomspace(0.005, 0.6, GROUPS) * loadability_mw / base_mva:
        levels = np.zeros((plant.sources, PROBES_PER_GROUP))
        levels[:sites] = size * np.c_[site_sizes(plant)] / size_of(plant) * uniform(sites, 0.3, 1.2)
        for source, pv in enumerate(scenario.solar, sites):
            levels[source] = pv.peak_mw / base_mva * uniform(1, 0.2 if scenario.clouds else 1.0, 1.0)
        if scenario.drift:
            levels[-1] = scenario.drift.sd * uniform(1, -3.0, 3.0)
        most = np.minimum(plant.ratings, max(size, 0.1 * loadability_mw / base_mva) / np.sqrt(plant.inverters))
        q = most[:, None] * uniform(plant.inverters, -0.5, 1.0) * uniform(1, 0.0, 1.0)
        taps = plant.physics.settled_taps(levels[:, 0], q[:, 0])
        yield Probes(levels, q, taps + np.rint(uniform(len(regulators_of(plant)), -1.0, 1.0)[:, 0]))


def _solve(plant: Plant, probes: list[Probes]) -> tuple[Floats, Floats]:
    flows = [plant.physics.flow(*each, loading=True) for each in probes]
    return np.hstack([flow.voltages for flow in flows]), np.hstack([np.asarray(flow.loading) for flow in flows])


def _deciding(limit: str, figures: Floats, allowances: Floats) -> Iterator[int]:
    """Yield few places among which one is the worst, or nearly, in each probe that comes near the limit.

    The place with the highest figure of all is among them too, since the report shows it.
    """
    if not figures.size:
        return
    yield int(np.median(figures, axis=1).argmax())
    excess = figures - allowances[:, None]
    worst = excess.max(axis=0)
    covers = (excess >= worst - SLACK[limit])[:, np.abs(worst) <= max(NEAR[limit], np.abs(worst).min())]
    while covers.size:
        yield (place := int(covers.sum(axis=1).argmax()))
        covers = covers[:, ~covers[place]]


def _trunk(plant: Plant, nodes: set[int]) -> set[int]:
    """Return the nodes where the paths to `nodes` part, and some along the way to each site, for the loads to go to."""
    tree = draw_tree(plant.feeder)
    parents = {far: near for near, far in tree.links.tolist() if tree.places[near, 0] < tree.places[far, 0]}

    def path(bus: int) -> list[int]:
        buses = [bus]
        while buses[-1] in parents:
            buses.append(parents[buses[-1]])
        return buses

    on_paths = {bus for row in nodes for bus in path(int(tree.bus_of_node[row]))}
    buses = {bus for bus, count in Counter(parents[bus] for bus in on_paths if bus in parents).items() if count > 1}
    for site, rows in enumerate(plant.site_nodes):
        drops, way = np.zeros(len(tree.buses)), path(int(tree.bus_of_node[rows[0]]))
        np.maximum.at(drops, tree.bus_of_node, -plant.model.rise[:, site])
        buses.update(way[at] for at in np.abs(drops[way, None] - TRUNK_STOPS * drops[way[0]]).argmin(axis=0))
    return set(np.flatnonzero(np.isin(tree.bus_of_node, list(buses))).tolist())
