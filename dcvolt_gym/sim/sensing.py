"""From true voltages to observations. All that an agent may know passes through this file."""

from dcvolt_gym.sim.actuation import clip
from dcvolt_gym.sim.layout import (
    ACTIVE,
    HIGHEST,
    LAST_ACTION,
    LATEST,
    LOWEST,
    OWN_Q,
    Q_BOUND,
    READINGS,
    SAMPLE,
    SCRATCH,
    VOLTAGE_BOUND,
)
from dcvolt_gym.sim.physics.base import own
from dcvolt_gym.support.arrays import Floats, Floats32, Record, Records
from dcvolt_gym.support.draws import normal_at, uniform_at
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import entry, larger, put, smaller


@inlined_kernel
def read_meters(
    rules: Record, inverters: Records, slots: Records, base: int, voltages: Floats, tally: Floats, offset: int
) -> None:
    """Take each inverter's reading of the step's sample number `offset`, in the tile whose first env is `base`."""
    agents, noise_sd, centre, scratch = inverters.shape[1], rules["noise_sd"], rules["centre"], tally[SCRATCH:]
    for agent in range(agents):
        if rules["plain_meters"]:
            mean = low = high = entry(voltages, inverters[0, agent]["node"]) - centre
        else:
            for lane in range(len(slots)):
                _read_phases(inverters[own(inverters, base + lane)][agent], voltages, scratch, lane)
            mean, low, high = entry(scratch, 0) - centre, entry(scratch, 1) - centre, entry(scratch, 2) - centre
        if noise_sd:
            for lane in range(len(slots)):
                if tally[ACTIVE, lane]:
                    scratch[0, lane] = normal_at(slots[lane]["noise_key"], int(tally[SAMPLE, lane]) * agents + agent)
            noise = noise_sd * entry(scratch, 0)
            mean, low, high = mean + noise, low + noise, high + noise
        rows = tally[READINGS + 3 * agent :]
        put(rows, LATEST, mean)
        put(rows, LOWEST, smaller(low, entry(rows, LOWEST)) if offset else low)
        put(rows, HIGHEST, larger(high, entry(rows, HIGHEST)) if offset else high)


@inlined_kernel
def _read_phases(inverter: Record, voltages: Floats, scratch: Floats, lane: int) -> None:
    first = total = low = high = voltages[inverter["node"], lane]
    if inverter["phases"] > 1:
        second, third = voltages[inverter["second"], lane], voltages[inverter["third"], lane]
        total = (first + second + (third if inverter["phases"] > 2 else 0.0)) / inverter["phases"]
        low, high = min(first, second, third), max(first, second, third)
    scratch[0, lane], scratch[1, lane], scratch[2, lane] = total, low, high


@inlined_kernel
def deliver(rules: Record, slot: Record, units: Records, in_transit: Floats, tally: Floats, lane: int) -> None:
    """Pass one env's readings through delay and dropouts. `in_transit` is a ring `(steps, agents, 3)`."""
    step, depth, agents = slot["step"], len(in_transit), len(units)
    for agent in range(agents):
        unit, row = units[agent], READINGS + 3 * agent
        latest, lowest, highest = tally[row + LATEST, lane], tally[row + LOWEST, lane], tally[row + HIGHEST, lane]
        if depth > 1:
            sent, due = in_transit[step % depth, agent], in_transit[max(step - unit["delay"], 0) % depth, agent]
            sent[LATEST], sent[LOWEST], sent[HIGHEST] = latest, lowest, highest
            latest, lowest, highest = due[LATEST], due[LOWEST], due[HIGHEST]
        # Negative counters keep these draws apart from the noise.
        if rules["dropout"] and step and uniform_at(slot["noise_key"], -(step * agents + agent)) < rules["dropout"]:
            continue
        unit["latest"], unit["lowest"], unit["highest"] = latest, lowest, highest


@inlined_kernel
def observe(rules: Record, inverters: Records, units: Records, observation: Floats32) -> None:
    per_step_limit, per_band = 1 / rules["step_limit"], 1 / rules["half_band"]
    for agent in range(len(units)):
        unit, row = units[agent], observation[agent]
        row[LATEST] = clip((unit["latest"] + unit["offset"]) * per_band, VOLTAGE_BOUND)
        row[LOWEST] = clip((unit["lowest"] + unit["offset"]) * per_band, VOLTAGE_BOUND)
        row[HIGHEST] = clip((unit["highest"] + unit["offset"]) * per_band, VOLTAGE_BOUND)
        row[OWN_Q] = clip(unit["q"] * inverters[agent]["q_scale"], Q_BOUND)
        row[LAST_ACTION] = clip(unit["dq"] * per_step_limit, 1.0)


@kernel
def observe_all(all_rules: Records, inverters: Records, units: Records, observations: Floats32) -> None:
    for env in range(len(units)):
        observe(all_rules[0], inverters[own(inverters, env)], units[env], observations[env])
