"""AC power flow on a network, by fixed-point current injection over sparse factors of its admittance matrix.

Loads stay out of the matrix, so it is factored only when a tap moves. A *state* holds the numbers that differ between
cases: `(rows, lanes)` for sixteen side by side, or `(rows,)` for one. Both give the same digits, and a case stops
changing once it has converged, so its result does not depend on the others.
"""

import math

from dcvolt_gym.grid.network.pattern import Indices
from dcvolt_gym.grid.power_flow import converged
from dcvolt_gym.support.arrays import Floats, Record, Records, record
from dcvolt_gym.support.jit import inlined_kernel, inner_kernel
from dcvolt_gym.support.lanes import Lanes, any_positive, entry, larger, magnitude, put, root, where_positive

TOLERANCE = 2e-7  # p.u., on the estimated error
MOST_ITERATIONS = 400
# A load whose curve has a jump, or rounding in a floating winding, can keep a solution moving by a little for ever.
PATIENCE, RESTLESS = 200, 1e-4
DIVERGED = 100.0

# One entry of an element's admittance. It is scaled by its regulator's ratio, once for each of its ends that is tapped.
TERM = record(junction="u4", entry="i4", relay="i4", tapped="i4", real="f8", imag="f8")
# One terminal of an element: its terms, which sum to its current. Those at a source's junctions come first.
TERMINAL = record(first="u4", end="u4", junction="u4", element="u4", at_source="?", per_rating="f8")


@inlined_kernel
def pair(plane: Floats, index: int) -> tuple[Lanes, Lanes]:
    return entry(plane, 2 * index), entry(plane, 2 * index + 1)


@inlined_kernel
def _put_pair(plane: Floats, index: int, real: Lanes, imag: Lanes) -> None:
    put(plane, 2 * index, real)
    put(plane, 2 * index + 1, imag)


@inlined_kernel
def _add_pair(plane: Floats, index: int, real: Lanes, imag: Lanes) -> None:
    _put_pair(plane, index, entry(plane, 2 * index) + real, entry(plane, 2 * index + 1) + imag)


@inlined_kernel
def _subtract_pair(plane: Floats, index: int, real: Lanes, imag: Lanes) -> None:
    _put_pair(plane, index, entry(plane, 2 * index) - real, entry(plane, 2 * index + 1) - imag)


@inlined_kernel
def times(first: tuple[Lanes, Lanes], second: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    return first[0] * second[0] - first[1] * second[1], first[0] * second[1] + first[1] * second[0]


@inlined_kernel
def _value(term: Record, relays: Records) -> tuple[float, float]:
    scale = 1.0
    for _ in range(term["tapped"]):
        scale *= relays[term["relay"]]["ratio"]
    return term["real"] * scale, term["imag"] * scale


@inner_kernel
def factor(indices: Indices, state: Floats, terms: Records, relays: Records) -> None:
    """Assemble one case's matrix at its present taps, and factor it as L D U. The diagonal holds 1 / D."""
    size = len(indices.starts) - 1
    for row in range(indices.parts[0]["voltages"]):
        put(state, row, 0.0)
    for term in terms:
        if term["entry"] >= 0:
            _add_pair(state, term["entry"], *_value(term, relays))
    for pivot in range(size):
        real, imag = pair(state, pivot)
        squared = real * real + imag * imag
        inverse = (real / squared, -imag / squared) if squared else (0.0, 0.0)  # a junction that this case lacks
        _put_pair(state, pivot, *inverse)
        for update in indices.updates[indices.update_starts[pivot] : indices.update_starts[pivot + 1]]:
            _subtract_pair(state, update[0], *times(times(pair(state, update[1]), inverse), pair(state, update[2])))
        for at in range(size + indices.starts[pivot], size + indices.starts[pivot + 1]):
            _put_pair(state, at, *times(pair(state, at), inverse))
            if indices.upper:
                _put_pair(state, at + indices.upper, *times(pair(state, at + indices.upper), inverse))


@inner_kernel
def start_unloaded(indices: Indices, state: Floats) -> None:
    """Set one case's voltages to those with no load, from which the iteration finds the high solution."""
    parts = indices.parts[0]
    for row in range(parts["voltages"], parts["nominal"]):
        put(state, row, 0.0)
    _substitute(indices, state, 1.0)


@inlined_kernel
def scale_loads(indices: Indices, state: Floats, drift: Lanes) -> None:
    """Set the ports' powers to the network's own loads. Devices are added to them with `add_power`."""
    nominal, powers = state[indices.parts[0]["nominal"] :], state[indices.parts[0]["powers"] :]
    for at in range(len(indices.ports)):
        p, q = pair(nominal, at)
        scale = 1.0 + indices.ports[at]["drifts"] * drift
        _put_pair(powers, at, p * scale, q * scale)


@inlined_kernel
def add_power(indices: Indices, state: Floats, link: Record, level: float) -> None:
    _add_pair(state[indices.parts[0]["powers"] :], link["place"], link["p"] * level, link["q"] * level)


@inner_kernel
def iterate(indices: Indices, state: Floats, tolerance: float, solving: Lanes) -> tuple[Lanes, Lanes]:
    """Solve from the voltages in the state, where `solving` is 1.

    Returns 1 where there is a solution, and the active power that loads draw from junctions other than the sources'.
    """
    solved = before = drawn = solving * 0.0
    for count in range(MOST_ITERATIONS):
        consumed = _draw_currents(indices, state)
        change = _substitute(indices, state, solving)
        close = converged(change, before, tolerance) if count < PATIENCE else RESTLESS - change
        done = where_positive(close, solving, 0.0)
        drawn = where_positive(done, consumed, drawn)
        solving, solved, before = where_positive(DIVERGED - change, solving - done, 0.0), solved + done, change
        if not any_positive(solving):
            break
    return solved, drawn


@inlined_kernel
def _draw_currents(indices: Indices, state: Floats) -> Lanes:
    parts = indices.parts[0]
    voltages, currents, powers = state[parts["voltages"] :], state[parts["currents"] :], state[parts["powers"] :]
    ground = len(indices.starts) - 1
    for junction in range(ground + 1):
        _put_pair(currents, junction, 0.0, 0.0)
    consumed = entry(currents, 0)
    for at in range(len(indices.ports)):
        port, (p, q) = indices.ports[at], pair(powers, at)
        (real, imag), other = pair(voltages, port["junction"]), pair(voltages, port["other"])
        real, imag = real - other[0], imag - other[1]
        squared = larger(real * real + imag * imag, 1e-30)
        if port["curve"] >= 0:
            curve, level = indices.curves[port["curve"]], root(squared) * port["per_volt"]
            p, q = p * _share(curve, 3, level), q * _share(curve, 15, level)
        consumed, per_squared = consumed + p, 1.0 / squared
        real, imag = (p * real + q * imag) * per_squared, (p * imag - q * real) * per_squared
        _subtract_pair(currents, port["junction"], real, imag)
        if port["other"] != ground:
            _add_pair(currents, port["other"], real, imag)
    for junction in indices.sourced:
        voltage, current = pair(voltages, junction), pair(currents, junction)
        consumed = consumed + (voltage[0] * current[0] + voltage[1] * current[1])
    return consumed


@inlined_kernel
def _share(curve: Floats, first: int, level: Lanes) -> Lanes:
    share = curve[first + 6] + level * (curve[first + 7] + level * curve[first + 8])
    if any_positive(level - curve[2]):
        above = curve[first + 9] + level * (curve[first + 10] + level * curve[first + 11])
        share = where_positive(level - curve[2], above, share)
    if any_positive(1.0 - where_positive(level - curve[1], 1.0, 0.0)):
        for piece in (1, 0):
            at = first + 3 * piece
            under = curve[at] + level * (curve[at + 1] + level * curve[at + 2])
            share = where_positive(level - curve[piece], share, under)
    return share


@inner_kernel
def _substitute(indices: Indices, state: Floats, solving: Lanes) -> Lanes:
    """Turn the currents, and the sources', into voltages. Returns their largest change."""
    parts, starts, below, size = indices.parts[0], indices.starts, indices.below, len(indices.starts) - 1
    voltages, values = state[parts["voltages"] :], state[parts["currents"] :]
    lower, upper = state[2 * size :], state[2 * (size + indices.upper) :]
    for at in range(len(indices.sourced)):
        _add_pair(values, indices.sourced[at], *pair(state[parts["forcing"] :], at))
    for column in range(size):
        value = pair(values, column)
        for at in range(starts[column], starts[column + 1]):
            _subtract_pair(values, below[at], *times(pair(lower, at), value))
    change = solving * 0.0
    for column in range(size - 1, -1, -1):
        real, imag = times(pair(state, column), pair(values, column))
        for at in range(starts[column], starts[column + 1]):
            product = times(pair(upper, at), pair(values, below[at]))
            real, imag = real - product[0], imag - product[1]
        _put_pair(values, column, real, imag)
        old = pair(voltages, column)
        _put_pair(voltages, column, where_positive(solving, real, old[0]), where_positive(solving, imag, old[1]))
        change = larger(change, magnitude(real - old[0]) + magnitude(imag - old[1]))
    return change


@inlined_kernel
def show_voltages(indices: Indices, state: Floats, solved: Lanes, magnitudes: Floats) -> None:
    voltages = state[indices.parts[0]["voltages"] :]
    for node in range(len(indices.shown)):
        real, imag = pair(voltages, indices.shown[node])
        put(magnitudes, node, where_positive(solved, root(real * real + imag * imag), 0.0))


@inlined_kernel
def current_into(terminal: Record, terms: Records, relays: Records, voltages: Floats) -> tuple[float, float]:
    real = imag = 0.0
    for term in terms[terminal["first"] : terminal["end"]]:
        product = times(_value(term, relays), pair(voltages, term["junction"]))
        real, imag = real + product[0], imag + product[1]
    return real, imag


@inlined_kernel
def supplied(terminals: Records, terms: Records, relays: Records, voltages: Floats) -> float:
    """The active power that flows from the sources' junctions into the elements."""
    power = 0.0
    for terminal in terminals:
        if not terminal["at_source"]:
            break
        voltage, current = pair(voltages, terminal["junction"]), current_into(terminal, terms, relays, voltages)
        power += voltage[0] * current[0] + voltage[1] * current[1]
    return power


@inlined_kernel
def loading_of(terminal: Record, terms: Records, relays: Records, voltages: Floats) -> float:
    if not terminal["per_rating"]:
        return 0.0
    real, imag = current_into(terminal, terms, relays, voltages)
    return float(math.sqrt(real * real + imag * imag) * terminal["per_rating"])
