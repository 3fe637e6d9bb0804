"""The objective: named terms, each a sum of squares that counts as violation or as effort.

The reward, the local reward, the step's info, the metrics, the bound and the trainers all read these. A plant's list is
`plant.objective`: the feeder's two terms, and then those of its device kinds.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from dcvolt_gym.support.arrays import Floats

REWARD_SCALE = 100.0  # a step's reward is minus this, times the sum of its terms
ROLES = ("violation", "effort")


class Term(NamedTuple):
    """A term is the sum of `(weight * quantity)^2`, in p.u. The step tallies the quantity's squares under its name."""

    name: str
    role: Literal["violation", "effort"]
    weight: float = 1.0
    has_metric: bool = True  # whether its part of the cost is reported on its own

    @property
    def metric(self) -> str:
        return f"{self.name}_{self.role}_rms"


VOLTAGE = Term("voltage", "violation", has_metric=False)  # each node's excess over the band, in each sample
TAPS = Term("tap", "effort", 0.05, has_metric=False)  # each tap step, which counts as this change of q
DQ = Term("dq", "effort", has_metric=False)  # each inverter's change of q, in each control step
RAMP = Term("ramp", "violation")  # the peak-to-peak change of a site's draw in a control step, beyond its ramp limit
BATTERY = Term("battery", "effort", 0.05)  # each battery's RMS power, in each control step


def weighted(objective: Sequence[Term], sums: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return each term by its name, from the tallied squares."""
    return {term.name: term.weight**2 * sums[term.name] for term in objective}


def by_role(objective: Sequence[Term], sums: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return the violation and the effort, from the tallied squares."""
    terms, nothing = weighted(objective, sums), 0.0 * sums[VOLTAGE.name]
    return {role: sum((terms[term.name] for term in objective if term.role == role), nothing) for role in ROLES}
