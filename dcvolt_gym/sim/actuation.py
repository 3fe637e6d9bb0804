"""From actions to reactive power, within step limits and ratings."""

from dcvolt_gym.sim.step.layout import (
    ACTIVE,
    AT_RATING,
    DQ,
    EFFORT,
    Q_SQUARES,
    RATING,
    ROOM,
    SATURATED,
    SCRATCH,
    TRIPPED,
    Q,
)
from dcvolt_gym.support.arrays import Floats, Record, Records
from dcvolt_gym.support.jit import inlined_kernel
from dcvolt_gym.support.lanes import Lanes, entry, larger, magnitude, put, root, smaller, spread, where_positive

NEARLY = 1 - 1e-9


@inlined_kernel
def apply_actions(
    rules: Record, inverters: Records, base: int, units: Floats, levels: Floats, actions: Floats, tally: Floats
) -> None:
    """Move the `q` of the tile whose first env is `base`, and tally the changes. `actions` is `(agents, lanes)`."""
    limit, active, tripped = rules["step_limit"], entry(tally, ACTIVE), entry(tally, TRIPPED)
    effort = q_squares = saturated = at_rating = spread(0.0)
    for agent in range(len(actions)):
        room, before = entry(units[RATING], agent), entry(units[Q], agent)
        working = where_positive(magnitude(tripped - agent), room, 0.0)
        if rules["solar"]:  # active power has priority
            solar = _solar_peak(inverters, base, agent, levels, tally)
            room = root(larger(room * room - solar * solar, 0.0))
        q = where_positive(working, clip(before + limit * clip(entry(actions, agent), 1.0), room), 0.0)
        dq = where_positive(working, q - before, 0.0)  # a trip is not the controller's doing, so no effort
        put(units[Q], agent, where_positive(active, q, before))
        put(units[DQ], agent, where_positive(active, dq, entry(units[DQ], agent)))
        put(units[ROOM], agent, where_positive(active, where_positive(working, room, 0.0), entry(units[ROOM], agent)))
        effort, q_squares = effort + dq * dq, q_squares + q * q
        saturated = saturated + where_positive(NEARLY * limit - magnitude(dq), 0.0, 1.0)
        at_rating = at_rating + where_positive(working, where_positive(room - magnitude(q), 0.0, 1.0), 0.0)
    put(tally, EFFORT, effort)
    put(tally, Q_SQUARES, q_squares)
    put(tally, SATURATED, saturated)
    put(tally, AT_RATING, at_rating)


@inlined_kernel
def _solar_peak(inverters: Records, base: int, agent: int, levels: Floats, tally: Floats) -> Lanes:
    """The most active power that an inverter carries in the step."""
    peak = spread(0.0)
    if len(inverters) == 1:
        source = inverters[0, agent]["solar_source"]
        for offset in range(len(levels) if source >= 0 else 0):
            peak = larger(peak, entry(levels[offset], source))
        return peak
    put(tally, SCRATCH, peak)
    for lane in range(min(tally.shape[1], len(inverters) - base)):
        source = inverters[base + lane, agent]["solar_source"]
        for offset in range(len(levels) if source >= 0 else 0):
            tally[SCRATCH, lane] = max(tally[SCRATCH, lane], levels[offset, source, lane])
    return entry(tally, SCRATCH)


@inlined_kernel
def clip(value: Lanes, bound: Lanes) -> Lanes:
    return larger(smaller(value, bound), -1.0 * bound)
