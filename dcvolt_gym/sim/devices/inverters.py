"""Inverters: from actions to reactive power, within step limits and ratings. `sim/sensing.py` has their meters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dcvolt_gym.sim import objective, sensing
from dcvolt_gym.sim.devices.base import DeviceKind, Tile, lane_of
from dcvolt_gym.sim.physics.base import tiles_for
from dcvolt_gym.sim.step import layout
from dcvolt_gym.sim.step.layout import ACTIVE, DQ, OUTAGE_END, OUTAGE_FIRST, RATING, ROOM, SCRATCH, STEP, Q
from dcvolt_gym.support.arrays import Floats, Records, record
from dcvolt_gym.support.jit import inlined_kernel
from dcvolt_gym.support.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    clip,
    entry,
    larger,
    magnitude,
    put,
    root,
    spread,
    where_positive,
)

if TYPE_CHECKING:
    from dcvolt_gym.sim.episode import Episode
    from dcvolt_gym.sim.plant import Plant

NEARLY = 1 - 1e-9
CONNECTION = record(node="u4", second="u4", third="u4", phases="u4", solar_source="i8")  # a missing phase is `node`


class Inverters(DeviceKind):
    name, terms, sums = "inverter", (objective.DQ,), ("q_squares", "saturated", "at_rating")
    metrics = ("q_rms", "saturated_share", "at_rating_share")

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self.buses = plant.scenario.inverter_buses

    @classmethod
    def is_in(cls, plant: Plant) -> bool:
        return True

    def bank(self, envs: int, first_agent: int, first_sum: int, earlier: Mapping[str, Any]) -> InverterBank:
        plant, scenario, count = self.plant, self.plant.scenario, len(self.buses)
        longest_delay = round(scenario.sensors.delay_s[1] / scenario.timing.control_s)
        units = aligned_zeros(tiles_for(envs), layout.INVERTER_PLANES, count)
        units[:, RATING : layout.Q_SCALE + 1] = _rating_planes(plant.skeleton)[..., None]
        return InverterBank(
            units=units,
            connections=np.tile(_connections(plant.skeleton), (envs if plant.varied else 1, 1)),
            in_transit=np.zeros((envs, longest_delay + 1, count, 3)),
            step_limit=float(scenario.inverters.step_limit),
            noise_sd=float(scenario.sensors.noise_sd),
            dropout=float(scenario.sensors.dropout),
            plain_meters=not plant.varied and all(len(nodes) == 1 for nodes in plant.model.meters),
            solar=plant.varied or bool(scenario.solar),
            trips=scenario.inverters.trip is not None,
        )

    def begin(self, bank: InverterBank, env: int, plant: Plant, episode: Episode) -> None:
        units = lane_of(bank.units, env)
        if self.plant.varied:
            bank.connections[env], units[RATING : layout.Q_SCALE + 1] = _connections(plant), _rating_planes(plant)
        units[Q], units[DQ] = episode.q_start, 0.0
        if outage := episode.outage:
            units[OUTAGE_END] = 0.0
            units[OUTAGE_FIRST : OUTAGE_END + 1, outage.agent] = outage.first_step, outage.end_step
        if episode.meter_offsets is not None:
            units[layout.OFFSET] = episode.meter_offsets
        if episode.meter_delays is not None:
            units[layout.DELAY] = episode.meter_delays

    def row_bounds(self) -> Floats:
        q_bound = 1.0 if np.isfinite(self.plant.skeleton.ratings).all() else layout.Q_BOUND
        return np.outer([-1.0, 1.0], [*[layout.VOLTAGE_BOUND] * 3, q_bound, 1.0])

    def nameplate(self, plant: Plant, episode: Episode | None) -> dict[str, Floats]:
        if plant.varied:
            return {name: zeros + np.nan for name, zeros in super().nameplate(plant, episode).items()}
        return {"ratings": plant.ratings, "r_self": plant.model.r_self, "x_self": plant.model.x_self}

    def figures(self, sums: Mapping[str, Floats], steps: Floats) -> tuple[Floats, ...]:
        moves = steps * len(self.buses)
        return np.sqrt(sums["q_squares"] / moves), sums["saturated"] / moves, sums["at_rating"] / moves

    def own_squares(self, bank: InverterBank) -> Floats:
        return (objective.DQ.weight * bank.units[:, DQ]) ** 2

    def voltage_shares(self, plant: Plant) -> Floats:
        """Return `X_ij^2 / (X_ii X_jj)` for node i and inverter j."""
        model, scored = plant.model, plant.feeder.scored
        own = np.outer(model.x_at_nodes[scored], model.x_self)
        shares: Floats = model.slope[scored] ** 2 / np.where(own, own, np.inf)
        return shares


def _connections(plant: Plant) -> Records:
    rows, table = plant.rows.tolist(), []
    for nodes, source in zip(plant.model.meters, plant.solar_source, strict=True):
        first, second, third, *_ = (rows[node] for node in (*nodes, nodes[0], nodes[0]))
        table.append((first, second, third, len(nodes), source))
    return np.array(table, CONNECTION)


def _rating_planes(plant: Plant) -> Floats:
    ratings = plant.ratings.tolist()
    return np.array([ratings, [1 / rating if 0 < rating < np.inf else 1.0 for rating in ratings]])


class InverterBank(NamedTuple):
    """Inverters are the first kind, so their rows of the actions, the observations and the tally come first."""

    units: Floats  # (tiles, planes, inverters, lanes)
    connections: Records  # one row for all envs, or one for each where their feeders differ
    in_transit: Floats  # for each env a ring of readings, (steps, inverters, 3)
    step_limit: float
    noise_sd: float
    dropout: float
    plain_meters: bool  # every inverter reads one node, the same in all envs
    solar: bool  # an inverter may carry active power
    trips: bool

    def act(self, tile: Tile) -> None:
        units, tally, limit = self.units[tile.number], tile.tally, self.step_limit
        active = entry(tally, ACTIVE)
        effort = q_squares = saturated = at_rating = spread(0.0)
        for agent in range(len(tile.q)):
            working = room = entry(units[RATING], agent)
            before, step = entry(units[Q], agent), entry(tally, STEP)
            if self.trips:
                first, end = entry(units[OUTAGE_FIRST], agent), entry(units[OUTAGE_END], agent)
                working = where_positive(first - step, room, where_positive(end - step, 0.0, room))
            if self.solar:  # active power has priority
                solar = _solar_peak(self.connections, tile, agent)
                room = root(larger(room * room - solar * solar, 0.0))
            room = where_positive(working, room, 0.0)
            put(units[ROOM], agent, where_positive(active, room, entry(units[ROOM], agent)))
            if tile.opening:
                put(tile.q, agent, before)
                continue
            q = where_positive(working, clip(before + limit * clip(entry(tile.actions, agent), 1.0), room), 0.0)
            dq = where_positive(working, q - before, 0.0)  # a trip is not the controller's doing, so no effort
            put(units[Q], agent, where_positive(active, q, before))
            put(units[DQ], agent, where_positive(active, dq, entry(units[DQ], agent)))
            put(tile.q, agent, entry(units[Q], agent))
            effort, q_squares = effort + dq * dq, q_squares + q * q
            saturated = saturated + where_positive(NEARLY * limit - magnitude(dq), 0.0, 1.0)
            at_rating = at_rating + where_positive(working, where_positive(room - magnitude(q), 0.0, 1.0), 0.0)
        for row, value in enumerate((effort, q_squares, saturated, at_rating)):
            put(tally, layout.DEVICE_SUMS + row, value)

    def inject(self, tile: Tile, offset: int) -> None:
        pass

    def sense(self, tile: Tile, offset: int) -> None:
        sensing.read_meters(self, tile, offset)

    def observe(self, tile: Tile) -> None:
        for lane in range(len(tile.slots) if self.dropout or self.in_transit.shape[1] > 1 else 0):
            if tile.tally[ACTIVE, lane]:
                sensing.transmit(self, tile, lane)
        sensing.observe(self, tile)


@inlined_kernel
def _solar_peak(connections: Records, tile: Tile, agent: int) -> Lanes:
    """Return the most active power that an inverter carries in the step."""
    peak, levels, base = spread(0.0), tile.levels, tile.number * LANES
    if len(connections) == 1:
        source = connections[0, agent]["solar_source"]
        for offset in range(len(levels) if source >= 0 else 0):
            peak = larger(peak, entry(levels[offset], source))
        return peak
    put(tile.tally, SCRATCH, peak)
    for lane in range(len(tile.slots)):
        source = connections[base + lane, agent]["solar_source"]
        for offset in range(len(levels) if source >= 0 else 0):
            tile.tally[SCRATCH, lane] = max(tile.tally[SCRATCH, lane], levels[offset, source, lane])
    return entry(tile.tally, SCRATCH)
