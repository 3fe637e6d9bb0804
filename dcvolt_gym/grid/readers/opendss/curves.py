"""OpenDSS's models of loads and generators, as curves of power against voltage."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.network.model import Curve, Quadratic

NOTHING: Quadratic = (0.0, 0.0, 0.0)
POWER: Quadratic = (1.0, 0.0, 0.0)
CURRENT: Quadratic = (0.0, 1.0, 0.0)
IMPEDANCE: Quadratic = (0.0, 0.0, 1.0)

LOAD_MODELS = range(1, 9)
FIXED_VAR_MODELS = (6, 7)  # of loads; LoadMult does not scale their reactive power
GENERATOR_MODELS = (1, 2, 4, 5, 7)

# An exponential load is no quadratic, so it is followed in pieces: to this share of its power, between these voltages.
FIT_ERROR = 5e-5
FIT_RANGE = (0.8, 1.15)
MOST_PIECES = 12


class Piece(NamedTuple):
    end: float  # the highest voltage that it holds for
    p: Quadratic
    q: Quadratic


@lru_cache(maxsize=256)
def load_curves(
    model: int, limits: tuple[float, float, float], shape: tuple[float, ...], multiplier: float
) -> tuple[Curve, ...]:
    """Return curves whose mean is a load's power against its voltage.

    `limits` are VLowpu, VMinpu and VMaxpu. `shape` is the two exponents of model 4, or the seven numbers of model 8.
    """
    if model == 2:
        return _packed([Piece(math.inf, IMPEDANCE, IMPEDANCE)])
    low, least, most = limits
    # Below VMinpu the current falls in a straight line, to meet that of the nominal impedance at VLowpu.
    power = (_ramp(low, least, 1 / least if least else 0), POWER, _impedance_through(most))
    current = (_ramp(low, least, 1), CURRENT, _scaled(IMPEDANCE, 1 / most))
    p = q = current if model == 5 else power
    lowest = Piece(low, IMPEDANCE, IMPEDANCE)
    if model == 3:
        q = (power[0], IMPEDANCE, power[2])
    elif model in FIXED_VAR_MODELS:
        p = (_impedance_through(least), POWER, power[2])
        q = (IMPEDANCE, POWER if model == 6 else IMPEDANCE, IMPEDANCE)
        lowest = Piece(low, IMPEDANCE, _scaled(IMPEDANCE, multiplier))
    elif model == 8:
        p, q = (
            (_mixed(shares, current[0], power[0]), _mixed(shares, CURRENT, POWER), _mixed(shares, current[2], power[2]))
            for shares in (shape[:3], shape[3:6])
        )
        if shape[6] > low:
            lowest = Piece(shape[6], NOTHING, NOTHING)
    normal = _exponential(shape, max(low, least), most) if model == 4 else [Piece(most, p[1], q[1])]
    return _packed([lowest, Piece(least, p[0], q[0]), *normal, Piece(math.inf, p[2], q[2])])


@lru_cache(maxsize=256)
def generator_curves(model: int, least: float, most: float, impedance_share: float) -> tuple[Curve, ...]:
    """Return the curves of a generator, PV system or storage. Beyond VMinpu and VMaxpu each is an impedance."""
    fixed = _scaled(IMPEDANCE, impedance_share)
    if model == 2:
        return _packed([Piece(math.inf, fixed, fixed)])
    below, above = (_scaled(_impedance_through(edge), impedance_share) for edge in (least, most))
    if model == 1:
        return _packed([Piece(least, below, below), Piece(most, POWER, POWER), Piece(math.inf, above, above)])
    normal = Piece(most, POWER, POWER if model == 4 else fixed)
    return _packed([Piece(least, below, fixed), normal, Piece(math.inf, above, fixed)])


def limited_curves(least: float, reactive_sign: int) -> tuple[Curve, ...]:
    """Return the curves of a unit with constant power down to `least`, and constant current below."""
    limited = _scaled(CURRENT, 1 / least if least else 0)
    return _packed([Piece(least, limited, _scaled(limited, reactive_sign)), Piece(math.inf, POWER, POWER)])


def power_at(curve: Curve, power: complex, u: float) -> complex:
    piece = sum(u > edge for edge in curve.edges)
    p, q = (c[0] + u * (c[1] + u * c[2]) for c in (curve.p[piece], curve.q[piece]))
    return complex(power.real * p, power.imag * q)


def _scaled(quadratic: Quadratic, factor: float) -> Quadratic:
    return (quadratic[0] * factor, quadratic[1] * factor, quadratic[2] * factor)


def _impedance_through(u: float) -> Quadratic:
    """Return the impedance that draws nominal power at `u`."""
    return _scaled(IMPEDANCE, u**-2 if u else 1)


def _ramp(low: float, least: float, current_at_least: float) -> Quadratic:
    slope = (current_at_least - low) / (least - low) if least > low else 0
    return (0.0, low - slope * low, slope)


def _mixed(shares: tuple[float, ...], current: Quadratic, power: Quadratic) -> Quadratic:
    c0, c1, c2 = (np.array(shares) @ np.array([IMPEDANCE, current, power])).tolist()
    return (c0, c1, c2)


def _exponential(exponents: tuple[float, ...], start: float, end: float) -> list[Piece]:
    if start >= end:
        return []
    first, last = np.clip(FIT_RANGE, start, end)
    for count in range(MOST_PIECES):
        knots = sorted({start, end, *(np.linspace(first, last, count + 1).tolist() if count else [])})
        pieces = [Piece(b, _through(exponents[0], a, b), _through(exponents[1], a, b)) for a, b in pairwise(knots)]
        errors = [
            np.abs(np.polyval(quadratic[::-1], u) - u**exponent).max()
            for a, piece in zip(knots, pieces, strict=False)
            for u in [np.linspace(max(a, first), min(piece.end, last), 21)]
            for quadratic, exponent in zip((piece.p, piece.q), exponents, strict=True)
            if u[0] < u[-1]
        ]
        if max(errors, default=0) <= FIT_ERROR:
            break
    return pieces


def _through(exponent: float, start: float, end: float) -> Quadratic:
    """Fit a quadratic to `u ** exponent` at both ends and midway, so that neighbours join without a jump."""
    if exponent in (0, 1, 2):
        return (POWER, CURRENT, IMPEDANCE)[int(exponent)]
    u = np.linspace(max(start, end / 100), end, 3)
    c0, c1, c2 = np.linalg.solve(np.vander(u, increasing=True), u**exponent).tolist()
    return (c0, c1, c2)


def _packed(pieces: list[Piece]) -> tuple[Curve, ...]:
    """A curve has four pieces. More than that are dealt out over several curves, each of which is zero elsewhere."""
    rising: list[Piece] = []
    for piece in pieces:
        if piece.end > (rising[-1].end if rising else 0):
            rising.append(piece)
    groups = []
    while len(rising) > 4:
        groups.append([*rising[:3], Piece(math.inf, NOTHING, NOTHING)])
        rising = [Piece(rising[2].end, NOTHING, NOTHING), *rising[3:]]
    groups.append([rising[0]._replace(end=0.0)] * (4 - len(rising)) + rising)
    curves = []
    for group in groups:
        a, b, c, d = (Piece(end, _scaled(p, len(groups)), _scaled(q, len(groups))) for end, p, q in group)
        curves.append(Curve((a.end, b.end, c.end), (a.p, b.p, c.p, d.p), (a.q, b.q, c.q, d.q)))
    return tuple(curves)
