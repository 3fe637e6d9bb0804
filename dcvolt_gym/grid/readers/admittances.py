"""The admittance matrices of balanced equipment, in p.u."""

import math
from collections.abc import Sequence

import numpy as np

from dcvolt_gym.grid.readers.netlist import Line, Part
from dcvolt_gym.support.arrays import Complexes


def admittance_of(line: Line) -> Complexes:
    """Return a line's admittance matrix, without its phase shift. The line must have an impedance."""
    line = _as_pi(line)
    series, (first, second) = 1 / line.impedance, line.turns
    across = -series / (first * second)
    return np.array([[(series + line.shunts[0]) / first**2, across], [across, (series + line.shunts[1]) / second**2]])


def open_ended(line: Line, live: int) -> Part:
    """Return the shunt that is left of a line when only its start (0) or its end (1) is connected."""
    line = _as_pi(line)
    near, far = line.shunts[live], line.shunts[1 - live]
    with np.errstate(all="ignore"):  # what is not finite is refused later, by name
        admittance = (near + np.divide(far, 1 + far * line.impedance)) / line.turns[live] ** 2
    return Part(line.name, ((line.start, line.end)[live],), np.array([[admittance]]), ratings=(line.ratings[live],))


def star(legs: Sequence[Line], at_star_point: complex) -> Complexes:
    """Return the admittance matrix between the ends of `legs`, whose starts meet at a shunt of `at_star_point`."""
    matrices = np.array([admittance_of(leg) for leg in legs])
    across, total = matrices[:, 0, 1], matrices[:, 0, 0].sum() + at_star_point
    with np.errstate(all="ignore"):
        return np.asarray(np.diag(matrices[:, 1, 1]) - np.outer(across, across) / total)


def series_impedance(size: float, resistance: float) -> complex:
    """Return a transformer's impedance, from its short-circuit voltage and the resistive part of that."""
    return complex(resistance, math.sqrt(max(size**2 - resistance**2, 0)))


def no_load_admittance(size: float, conductance: float) -> complex:
    """Return a transformer's admittance to earth, from its no-load current and its iron losses."""
    return series_impedance(size, conductance).conjugate()


def _as_pi(line: Line) -> Line:
    """Move a line's no-load admittance from its middle to its ends."""
    if not line.no_load:
        return line
    near = line.impedance / 2 if line.before_no_load is None else line.before_no_load
    far = line.impedance - near
    impedance = line.impedance + near * far * line.no_load
    shares = (far / impedance, near / impedance) if impedance else (0.5, 0.5)
    first, second = (shunt + share * line.no_load for shunt, share in zip(line.shunts, shares, strict=True))
    return line._replace(impedance=impedance or line.impedance, shunts=(first, second), no_load=0j)
