"""The relays that move a network's taps. Each function works on one case's state, whose power flow is solved."""

import math

from dcvolt_gym.grid.network.kernels import current_into, factor, iterate, pair, times
from dcvolt_gym.grid.network.pattern import Indices
from dcvolt_gym.support.arrays import Floats, Record, Records, record
from dcvolt_gym.support.jit import inlined_kernel, inner_kernel

RELAY_PERIOD_S = 1.0  # between readings
MOST_ROUNDS = 50  # of tapping at one instant; a band narrower than a tap would hunt for ever
SETTLING_SHARE = 0.7  # of the taps that seem needed, so that regulators in series do not overshoot
IDLE = -1.0
MOST_CHECKS = 8  # that one relay can have waiting

RELAY = record(
    junction="u4",
    other="u4",
    terminal="u4",
    target="f8",
    half_band="f8",
    per_tap="f8",
    resistance="f8",
    reactance="f8",
    delay_s="f8",
    tap_delay_s="f8",
    most_at_once="f8",
    limit="f8",
    step="f8",
    lowest="f8",
    highest="f8",
    turns="f8",  # at which the element's admittance is given
    tap="f8",
    ratio="f8",  # of those turns to the present ones
    wanted="f8",  # taps up
    armed="?",
    due_s="f8",  # when the timer ends, or IDLE
    checks="i8",
    checks_s=("f8", MOST_CHECKS),  # other times at which it taps if it is then out of band
    error="f8",  # how far its latest reading was above the target
)


@inner_kernel
def settle(
    indices: Indices, state: Floats, terminals: Records, terms: Records, relays: Records, tolerance: float
) -> tuple[float, float]:
    """Solve, and move the taps until all rest, those with the shortest delay first. Returns what `iterate` does."""
    solved, drawn = iterate(indices, state, tolerance, 1.0)
    for _ in range(MOST_ROUNDS):
        soonest = math.inf
        for relay in relays:
            _read(relay, terminals, terms, relays, state[indices.parts[0]["voltages"] :])
            if _can_move(relay):
                soonest = min(soonest, relay["delay_s"])
        if soonest == math.inf or not solved:
            break
        for relay in relays:
            if _can_move(relay) and relay["delay_s"] == soonest:
                taps = min(max(math.floor(SETTLING_SHARE * abs(relay["wanted"])), 1), relay["most_at_once"])
                move_to(relay, relay["tap"] + math.copysign(taps, relay["wanted"]))
        factor(indices, state, terms, relays)
        solved, drawn = iterate(indices, state, tolerance, 1.0)
    return solved, drawn


@inner_kernel
def regulate(indices: Indices, state: Floats, terminals: Records, terms: Records, relays: Records, now_s: float) -> int:
    """Read the relays, and move one tap of each whose time has come. Returns how many moved.

    Outside the band a timer starts, and inside it is cleared. The first tap follows after the delay, and each further
    one after the tap delay. As in OpenDSS, only the timer is ever cleared: a further tap that is planned still
    happens if the voltage leaves the band again by then, and the timer that it overtook runs on.
    """
    for relay in relays:
        if not _read(relay, terminals, terms, relays, state[indices.parts[0]["voltages"] :]):
            if relay["armed"]:
                relay["armed"], relay["due_s"] = False, IDLE
        elif not relay["armed"] and _can_move(relay):
            if relay["due_s"] != IDLE:
                _plan(relay, relay["due_s"])
            relay["armed"], relay["due_s"] = True, now_s + relay["delay_s"]
    moved = 0
    for relay in relays:
        while _take_due(relay, now_s):
            if relay["wanted"]:
                direction = math.copysign(1.0, relay["wanted"])
                moved += _can_move(relay)
                move_to(relay, relay["tap"] + direction)
                relay["wanted"] -= direction
            if relay["wanted"]:
                _plan(relay, now_s + relay["tap_delay_s"])
            else:
                relay["armed"] = False
    if moved:
        factor(indices, state, terms, relays)
    return moved


@inlined_kernel
def _plan(relay: Record, time_s: float) -> None:
    if relay["checks"] < MOST_CHECKS:
        relay["checks_s"][relay["checks"]] = time_s
        relay["checks"] += 1


@inlined_kernel
def _take_due(relay: Record, now_s: float) -> bool:
    """Whether the timer or a check is due. It is then struck off."""
    if IDLE < relay["due_s"] <= now_s + 1e-9:
        relay["due_s"] = IDLE
        return True
    for at in range(relay["checks"]):
        if relay["checks_s"][at] <= now_s + 1e-9:
            relay["checks"] -= 1
            relay["checks_s"][at] = relay["checks_s"][relay["checks"]]
            return True
    return False


@inlined_kernel
def move_to(relay: Record, tap: float) -> None:
    relay["tap"] = min(max(tap, relay["lowest"]), relay["highest"])
    relay["ratio"] = relay["turns"] / (1.0 + relay["step"] * relay["tap"])


@inner_kernel
def _read(relay: Record, terminals: Records, terms: Records, relays: Records, voltages: Floats) -> bool:
    """Whether the relay's voltage is out of its band. Notes the taps that would bring it to the middle."""
    relay["wanted"] = 0.0
    if not relay["half_band"]:  # a place that this case does not use
        return False
    current = current_into(terminals[relay["terminal"]], terms, relays, voltages)
    own, other = pair(voltages, relay["junction"]), pair(voltages, relay["other"])
    rise = times((relay["resistance"], relay["reactance"]), current)
    real, imag = own[0] - other[0] + rise[0], own[1] - other[1] + rise[1]
    error = relay["target"] - math.sqrt(real * real + imag * imag)
    relay["error"] = -error
    excess = math.sqrt((own[0] - other[0]) ** 2 + (own[1] - other[1]) ** 2) - relay["limit"]
    if excess > 0:
        relay["wanted"] = round(-excess / relay["per_tap"])
        return True
    if abs(error) > relay["half_band"]:
        relay["wanted"] = round(error / relay["per_tap"])
        return True
    return False


@inlined_kernel
def _can_move(relay: Record) -> bool:
    up, down = relay["wanted"] > 0, relay["wanted"] < 0
    return bool((up and relay["tap"] < relay["highest"]) or (down and relay["tap"] > relay["lowest"]))
