"""What the power flow solvers share: their result, the devices that they take, and when they stop."""

from typing import NamedTuple

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.support.arrays import Bools, Floats, record
from dcvolt_gym.support.jit import inlined_kernel
from dcvolt_gym.support.lanes import Lanes, larger, smaller

EXACT = 1e-12  # the tolerance of solutions that are differentiated or printed

# A device's level, times p and q, adds to the load at a place: a bus of a radial feeder, or a port of a network.
LINK = record(device="u4", place="u4", p="f8", q="f8")


class PowerFlow(NamedTuple):
    voltages: Floats  # (nodes, cases); 0 where there is no solution
    losses: Floats  # (cases,), p.u.
    solved: Bools
    loading: Floats | None = None  # (elements, cases), if asked for: current over rating, or 0 with no rating


class Device(NamedTuple):
    """Something that draws `power` times its level, whatever the voltage."""

    bus: Bus
    power: complex


@inlined_kernel
def converged(change: Lanes, before: Lanes, tolerance: float) -> Lanes:
    """Return a positive number where the last two changes show that the error left is within the tolerance."""
    # Changes shrink by a steady ratio, so those still to come add up to change^2 / (before - change).
    near = smaller(20 * tolerance - change, tolerance * (before - change) - change * change)
    return larger(near, 0.01 * tolerance - change)
