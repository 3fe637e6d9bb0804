"""From actions to reactive power, within step limits and ratings."""

import math

from dcvolt_gym.support.arrays import Floats, Record, Records
from dcvolt_gym.support.jit import inlined_kernel

NEARLY = 1 - 1e-9


@inlined_kernel
def apply_actions(
    rules: Record, inverters: Records, slot: Record, units: Records, loads: Floats, actions: Floats
) -> float:
    """Move one env's `q`, and return the sum of the squared changes."""
    step, limit = slot["step"], rules["step_limit"]
    tripped = slot["outage_agent"] if slot["outage_first"] <= step < slot["outage_end"] else -1
    effort = q_squares = saturated = at_rating = 0.0
    for agent in range(len(inverters)):
        unit, room, source = units[agent], inverters[agent]["rating"], inverters[agent]["solar_source"]
        if agent == tripped or room == 0:
            unit["q"] = unit["dq"] = unit["room"] = 0.0  # not the controller's doing, so no effort
            continue
        if source >= 0:
            active = 0.0
            for sample in range(step * rules["samples_per_step"], (step + 1) * rules["samples_per_step"]):
                active = max(active, loads[source, sample + 1])
            room = math.sqrt(max(room * room - active * active, 0.0))  # active power has priority
        q = clip(unit["q"] + limit * clip(actions[agent], 1.0), room)
        dq = q - unit["q"]
        unit["q"], unit["dq"], unit["room"] = q, dq, room
        effort += dq * dq
        q_squares += q * q
        saturated += abs(dq) >= NEARLY * limit
        at_rating += abs(q) >= room
    if step >= rules["unscored_steps"]:
        slot["dq_squares"] += effort
        slot["q_squares"] += q_squares
        slot["saturated"] += saturated
        slot["at_rating"] += at_rating
    return effort


@inlined_kernel
def clip(value: float, bound: float) -> float:
    value = value if value < bound else bound
    return value if value > -bound else -bound
