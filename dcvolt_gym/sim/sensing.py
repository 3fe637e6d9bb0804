"""From true voltages to observations. All that an agent may know passes through this file."""

from dcvolt_gym.sim.actuation import clip
from dcvolt_gym.sim.physics.base import own
from dcvolt_gym.sim.step.layout import (
    ACTIVE,
    DELAY,
    DELIVERED,
    DQ,
    FEATURES,
    HIGHEST,
    LAST_ACTION,
    LATEST,
    LOWEST,
    OFFSET,
    OWN_Q,
    Q_BOUND,
    Q_SCALE,
    READINGS,
    SAMPLE,
    SCRATCH,
    SEEN,
    VOLTAGE_BOUND,
    Q,
)
from dcvolt_gym.support.arrays import Floats, Floats32, Record, Records
from dcvolt_gym.support.draws import normal_at, uniform_at
from dcvolt_gym.support.jit import inlined_kernel
from dcvolt_gym.support.lanes import Lanes, entry, larger, put, smaller, where_positive


@inlined_kernel
def read_meters(
    rules: Record, inverters: Records, slots: Records, base: int, voltages: Floats, tally: Floats, offset: int
) -> None:
    """Take each inverter's reading of the step's sample number `offset`, in the tile whose first env is `base`."""
    agents, noise_sd, centre, plain = inverters.shape[1], rules["noise_sd"], rules["centre"], rules["plain_meters"]
    if plain and not noise_sd:  # a loop of its own is twice as fast
        for agent in range(agents):
            reading = entry(voltages, inverters[0, agent]["node"]) - centre
            _keep(tally, READINGS + 3 * agent, reading, reading, reading, offset)
        return
    for agent in range(agents):
        if plain:
            mean = low = high = entry(voltages, inverters[0, agent]["node"]) - centre
        else:
            for lane in range(len(slots)):
                _read_phases(inverters[own(inverters, base + lane), agent], voltages, tally, lane)
            mean, low = entry(tally, SCRATCH) - centre, entry(tally, SCRATCH + 1) - centre
            high = entry(tally, SCRATCH + 2) - centre
        if noise_sd:
            for lane in range(len(slots)):
                tally[SCRATCH, lane] = normal_at(slots[lane]["noise_key"], int(tally[SAMPLE, lane]) * agents + agent)
            noise = noise_sd * entry(tally, SCRATCH)
            mean, low, high = mean + noise, low + noise, high + noise
        _keep(tally, READINGS + 3 * agent, mean, low, high, offset)


@inlined_kernel
def _keep(tally: Floats, row: int, mean: Lanes, low: Lanes, high: Lanes, offset: int) -> None:
    put(tally, row + LATEST, mean)
    put(tally, row + LOWEST, smaller(low, entry(tally, row + LOWEST)) if offset else low)
    put(tally, row + HIGHEST, larger(high, entry(tally, row + HIGHEST)) if offset else high)


@inlined_kernel
def _read_phases(inverter: Record, voltages: Floats, tally: Floats, lane: int) -> None:
    first = total = low = high = voltages[inverter["node"], lane]
    if inverter["phases"] > 1:
        second, third = voltages[inverter["second"], lane], voltages[inverter["third"], lane]
        total = (first + second + (third if inverter["phases"] > 2 else 0.0)) / inverter["phases"]
        low, high = min(first, second, third), max(first, second, third)
    tally[SCRATCH, lane], tally[SCRATCH + 1, lane], tally[SCRATCH + 2, lane] = total, low, high


@inlined_kernel
def transmit(rules: Record, slot: Record, units: Floats, in_transit: Floats, tally: Floats, lane: int) -> None:
    """Pass one env's readings through delay and dropouts, in place. `in_transit` is a ring `(steps, agents, 3)`."""
    step, depth, agents = slot["step"], len(in_transit), units.shape[1]
    now = step % depth
    for agent in range(agents):
        row, due = READINGS + 3 * agent, now - min(int(units[DELAY, agent, lane]), step)  # below 0 it wraps around
        # Negative counters keep these draws apart from the noise.
        lost = step > 0 and uniform_at(slot["noise_key"], -(step * agents + agent)) < rules["dropout"]
        for column in range(3):
            in_transit[now, agent, column] = tally[row + column, lane]
            arrived = in_transit[due, agent, column]
            tally[row + column, lane] = units[DELIVERED + column, agent, lane] if lost else arrived


@inlined_kernel
def observe(rules: Record, units: Floats, tally: Floats) -> None:
    """Fill a tile's SEEN planes."""
    per_step_limit, per_band, active = 1 / rules["step_limit"], 1 / rules["half_band"], entry(tally, ACTIVE)
    for agent in range(units.shape[1]):
        for column in range(3):
            last = units[DELIVERED + column]
            reading = where_positive(active, entry(tally, READINGS + 3 * agent + column), entry(last, agent))
            put(last, agent, reading)
            put(units[SEEN + column], agent, clip((reading + entry(units[OFFSET], agent)) * per_band, VOLTAGE_BOUND))
        put(units[SEEN + OWN_Q], agent, clip(entry(units[Q], agent) * entry(units[Q_SCALE], agent), Q_BOUND))
        put(units[SEEN + LAST_ACTION], agent, clip(entry(units[DQ], agent) * per_step_limit, 1.0))


@inlined_kernel
def copy_seen(units: Floats, lane: int, observation: Floats32) -> None:
    for agent in range(len(observation)):
        for column in range(FEATURES):
            observation[agent, column] = units[SEEN + column, agent, lane]
