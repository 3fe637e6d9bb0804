"""From true voltages to observations. All that an agent may know passes through this file."""

from dcvolt_gym.sim.actuation import clip
from dcvolt_gym.sim.layout import (
    BAND,
    HIGHEST,
    LAST_ACTION,
    LATEST,
    LOWEST,
    OWN_Q,
    Q_BOUND,
    READINGS,
    VOLTAGE_BOUND,
    Record,
    Records,
)
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.draws import normal_at, uniform_at
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import larger, load, smaller, store


@inlined_kernel
def read_meters(
    rules: Record, inverters: Records, slots: Records, voltages: Floats, tally: Floats, offset: int
) -> None:
    """Take each inverter's reading of the step's sample number `offset`, which is -1 for the episode's opening."""
    agents, noise_sd = len(inverters), rules["noise_sd"]
    for agent in range(agents):
        rows = tally[READINGS + 3 * agent :]
        store(rows[LATEST], load(voltages[inverters[agent]["position"]]) - 1.0)
        if noise_sd:
            for lane in range(len(slots)):
                sample = slots[lane]["step"] * rules["samples_per_step"] + offset + 1
                rows[LATEST, lane] += noise_sd * normal_at(slots[lane]["noise_key"], sample * agents + agent)
        reading = load(rows[LATEST])
        store(rows[LOWEST], smaller(reading, load(rows[LOWEST])) if offset > 0 else reading)
        store(rows[HIGHEST], larger(reading, load(rows[HIGHEST])) if offset > 0 else reading)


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
    per_step_limit = 1 / rules["step_limit"]
    for agent in range(len(units)):
        unit, row = units[agent], observation[agent]
        row[LATEST] = clip((unit["latest"] + unit["offset"]) * (1 / BAND), VOLTAGE_BOUND)
        row[LOWEST] = clip((unit["lowest"] + unit["offset"]) * (1 / BAND), VOLTAGE_BOUND)
        row[HIGHEST] = clip((unit["highest"] + unit["offset"]) * (1 / BAND), VOLTAGE_BOUND)
        row[OWN_Q] = clip(unit["q"] * inverters[agent]["q_scale"], Q_BOUND)
        row[LAST_ACTION] = clip(unit["dq"] * per_step_limit, 1.0)


@kernel
def observe_all(all_rules: Records, inverters: Records, units: Records, observations: Floats32) -> None:
    for env in range(len(units)):
        observe(all_rules[0], inverters, units[env], observations[env])
