"""From true voltages to inverters' observations. All that an agent may know of a voltage passes through this file.

`bank` is the inverters'. During a step, the first three columns of `tile.seen` hold the meters' raw readings.
"""

from typing import Any

from dcvolt_gym.sim.devices.base import Tile
from dcvolt_gym.sim.physics.base import own
from dcvolt_gym.sim.step import layout
from dcvolt_gym.sim.step.layout import ACTIVE, DELIVERED, DQ, HIGHEST, LATEST, LOWEST, SAMPLE, SCRATCH, Q
from dcvolt_gym.support.arrays import Floats, Record
from dcvolt_gym.support.draws import normal_at, uniform_at
from dcvolt_gym.support.jit import inlined_kernel
from dcvolt_gym.support.lanes import LANES, Lanes, clip, entry, larger, put, smaller, where_positive


@inlined_kernel
def read_meters(bank: Any, tile: Tile, offset: int) -> None:
    """Take each inverter's reading of the step's sample number `offset`."""
    connections, voltages, tally, slots = bank.connections, tile.voltages, tile.tally, tile.slots
    agents, centre = connections.shape[1], tile.rules["centre"]
    if bank.plain_meters and not bank.noise_sd:  # a loop of its own is twice as fast
        for agent in range(agents):
            reading = entry(voltages, connections[0, agent]["node"]) - centre
            _keep(tile.seen, agent, reading, reading, reading, offset)
        return
    for agent in range(agents):
        if bank.plain_meters:
            mean = low = high = entry(voltages, connections[0, agent]["node"]) - centre
        else:
            for lane in range(len(slots)):
                _read_phases(connections[own(connections, tile.number * LANES + lane), agent], voltages, tally, lane)
            mean, low = entry(tally, SCRATCH) - centre, entry(tally, SCRATCH + 1) - centre
            high = entry(tally, SCRATCH + 2) - centre
        if bank.noise_sd:
            for lane in range(len(slots)):
                tally[SCRATCH, lane] = normal_at(slots[lane]["noise_key"], int(tally[SAMPLE, lane]) * agents + agent)
            noise = bank.noise_sd * entry(tally, SCRATCH)
            mean, low, high = mean + noise, low + noise, high + noise
        _keep(tile.seen, agent, mean, low, high, offset)


@inlined_kernel
def _keep(seen: Floats, agent: int, mean: Lanes, low: Lanes, high: Lanes, offset: int) -> None:
    put(seen[LATEST], agent, mean)
    put(seen[LOWEST], agent, smaller(low, entry(seen[LOWEST], agent)) if offset else low)
    put(seen[HIGHEST], agent, larger(high, entry(seen[HIGHEST], agent)) if offset else high)


@inlined_kernel
def _read_phases(inverter: Record, voltages: Floats, tally: Floats, lane: int) -> None:
    first = total = low = high = voltages[inverter["node"], lane]
    if inverter["phases"] > 1:
        second, third = voltages[inverter["second"], lane], voltages[inverter["third"], lane]
        total = (first + second + (third if inverter["phases"] > 2 else 0.0)) / inverter["phases"]
        low, high = min(first, second, third), max(first, second, third)
    tally[SCRATCH, lane], tally[SCRATCH + 1, lane], tally[SCRATCH + 2, lane] = total, low, high


@inlined_kernel
def transmit(bank: Any, tile: Tile, lane: int) -> None:
    """Pass one env's readings through delay and dropouts, in place."""
    units, in_transit, slot = bank.units[tile.number], bank.in_transit[tile.number * LANES + lane], tile.slots[lane]
    step, agents = 0 if tile.opening else slot["step"] + 1, units.shape[1]
    now = step % len(in_transit)
    for agent in range(agents):
        due = now - min(int(units[layout.DELAY, agent, lane]), step)  # below 0 it wraps around
        # Negative counters keep these draws apart from the noise.
        lost = step > 0 and uniform_at(slot["noise_key"], -(step * agents + agent)) < bank.dropout
        for column in range(3):
            in_transit[now, agent, column] = tile.seen[column, agent, lane]
            arrived = in_transit[due, agent, column]
            tile.seen[column, agent, lane] = units[DELIVERED + column, agent, lane] if lost else arrived


@inlined_kernel
def observe(bank: Any, tile: Tile) -> None:
    """Turn the readings into the inverters' rows."""
    units, seen, active = bank.units[tile.number], tile.seen, entry(tile.tally, ACTIVE)
    per_step_limit, per_band = 1 / bank.step_limit, 1 / tile.rules["half_band"]
    for agent in range(units.shape[1]):
        offset, q_scale = entry(units[layout.OFFSET], agent), entry(units[layout.Q_SCALE], agent)
        for column in range(3):
            last = units[DELIVERED + column]
            reading = where_positive(active, entry(seen[column], agent), entry(last, agent))
            put(last, agent, reading)
            put(seen[column], agent, clip((reading + offset) * per_band, layout.VOLTAGE_BOUND))
        put(seen[layout.OWN_Q], agent, clip(entry(units[Q], agent) * q_scale, layout.Q_BOUND))
        put(seen[layout.LAST_ACTION], agent, clip(entry(units[DQ], agent) * per_step_limit, 1.0))
