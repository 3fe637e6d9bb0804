"""The paper's theory of droop control on the linear model.

At the inverters' buses the error `e = v - v_ref` follows `e' = A e + d`, with `A = I - X K` and the disturbance `d`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcvolt_gym.grid.sensitivities import Sensitivities
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.errors import InputError

MOST_INVERTERS = 512  # past this, dense matrices are too slow, and only the gain limit is found
LARGEST_GAIN = 1e12
SERIES_TOLERANCE = 1e-6
SERIES_TERMS = 50_000
SERIES_MULTIPLICATIONS = 10**10
_TERMS_PER_CHECK = 50


@dataclass(frozen=True)
class Contraction:
    """The bound `|A^k| <= C rate^k`, and what follows from it. Matrices are inverters by inverters."""

    margin: float  # 1 - rate, kept apart because the rate can round to 1
    loop: Floats  # X K
    envelope: Floats  # C
    series: Floats  # never below the sum over k of |A^k|
    series_excess: float  # and above it by at most this share of its largest row sum

    @property
    def rate(self) -> float:
        return 1 - self.margin

    @cached_property
    def small_gain(self) -> float:
        """The small gain is `rho(C X K)`, which the saturation theorem needs to be below `margin`."""
        return float(np.abs(np.linalg.eigvals(self.envelope @ self.loop)).max())

    @property
    def small_gain_met(self) -> bool:
        """The small-gain condition never holds exactly. One inverter can make it a tie, so rounding must not decide."""
        return self.small_gain < self.margin * (1 - 1e-9)

    def theorem_bound(self, disturbance: Floats, deadband: float = 0.0) -> Floats:
        """Theorem 1's bound on the lasting error, or with a deadband, its corollary's."""
        return self.envelope @ self._forcing(disturbance, deadband) / self.margin

    def series_bound(self, disturbance: Floats, deadband: float = 0.0) -> Floats:
        """The same argument with each `|A^k|` in place of its envelope. With no deadband, some disturbance meets it."""
        return self.series @ self._forcing(disturbance, deadband)

    def _forcing(self, disturbance: Floats, deadband: float) -> Floats:
        if not 0 <= deadband <= 1:
            raise InputError(f"the deadband is {deadband:g}. Give it in p.u., from 0 to 1, such as 0.02.")
        return np.asarray(np.abs(disturbance) + deadband * np.abs(self.loop).sum(axis=1))


@dataclass(frozen=True)
class Stability:
    gains: Floats
    gain_limit: float  # the uniform gain at which the loop turns unstable
    below_limit: bool  # every eigenvalue of X K is below 2
    positive_definite: bool | None  # of X, as the theory assumes; None past MOST_INVERTERS
    rate: float | None  # the spectral radius of A; None past MOST_INVERTERS
    contraction: Contraction | None  # where the gain condition is met, up to MOST_INVERTERS

    @property
    def condition_met(self) -> bool:
        """The condition for stability is `0 < K < 2 X^-1`."""
        return self.below_limit and self.positive_definite is not False


def analyse(model: Sensitivities, gains: float | Sequence[float] | Floats) -> Stability:
    """Analyse the stability of droop at a linear model's inverters, with one gain for all or one each."""
    each = _one_gain_each(gains, model.agents)
    limit = model.gain_limit()
    if model.agents > MOST_INVERTERS:
        if np.ptp(each):
            raise InputError(f"past {MOST_INVERTERS} inverters only a uniform gain can be judged. Give one gain.")
        return Stability(each, limit, bool(each[0] < limit), None, None, None)

    # X K is similar to a symmetric matrix, whose eigenvectors are exact even where eigenvalues lie close.
    reactance, root = model.reactance, np.sqrt(each)
    speeds, modes = np.linalg.eigh(root[:, None] * reactance * root)
    below_limit = bool(speeds[-1] < 2)
    positive_definite = bool(speeds[0] > len(speeds) * np.finfo(float).eps * abs(speeds[-1]))
    contraction = None
    if below_limit and positive_definite:
        margins = np.minimum(speeds, 2 - speeds)
        right, left, loop = np.abs(modes) / root[:, None], np.abs(modes.T) * root, reactance * each
        contraction = Contraction(float(margins.min()), loop, right @ left, *_sum_powers(loop, right, margins, left))
    return Stability(each, limit, below_limit, positive_definite, float(np.abs(1 - speeds).max()), contraction)


def step_disturbance(plant: Plant) -> Floats:
    """Return how far the inverters' voltages move if every site's load crosses its whole range in one step."""
    disturbance = np.zeros(plant.inverters)
    for source, site in enumerate(plant.scenario.sites):
        if site.swing:
            step = max(site.swing) / abs(plant.drop_per_load(source))
        else:
            step = max(site.peak_mw or ()) * (1 - (site.low_ratio or 0)) / plant.feeder.base_mva
        disturbance += step * np.abs(plant.model.metered(plant.model.rise[:, source]))
    return disturbance


def _one_gain_each(gains: float | Sequence[float] | Floats, inverters: int) -> Floats:
    given = np.array(gains, dtype=np.float64).ravel()
    if not inverters:
        raise InputError("there is no inverter, and so no loop to judge. Add one.")
    if len(given) not in (1, inverters):
        raise InputError(f"{len(given)} gains were given for {inverters} inverters. Give one, or one for each.")
    if len(wrong := given[~((given > 1 / LARGEST_GAIN) & (given < LARGEST_GAIN))]):
        raise InputError(f"a gain is {wrong[0]:g}. Give gains between {1 / LARGEST_GAIN:g} and {LARGEST_GAIN:g}.")
    return np.resize(given, inverters)


def _sum_powers(loop: Floats, right: Floats, margins: Floats, left: Floats) -> tuple[Floats, float]:
    """Sum `|A^k|` term by term, and bound what remains mode by mode, since slow modes outlast any number of terms."""
    size = len(loop)
    step, power, total = np.eye(size) - loop, np.eye(size), np.zeros((size, size))
    most_terms = min(SERIES_TERMS, SERIES_MULTIPLICATIONS // size**3)
    terms = 0
    while True:
        remainder = (right * ((1 - margins) ** terms / margins)) @ left
        excess = float(remainder.sum(axis=1).max() / (total + remainder).sum(axis=1).max())
        if excess < SERIES_TOLERANCE or terms >= most_terms:
            return total + remainder, excess
        for _ in range(_TERMS_PER_CHECK):
            total += np.abs(power)
            power = step @ power
        terms += _TERMS_PER_CHECK
