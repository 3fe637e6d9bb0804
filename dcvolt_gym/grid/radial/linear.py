"""LinDistFlow, `v = v0 + R p + X q`, by sweeps over the tree, so that no buses-by-buses matrix is needed."""

import numpy as np

from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.support.arrays import Floats, Ints
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import LANES, entry, put


@inlined_kernel
def sweep_linear(parent: Ints, impedance: Floats, values: Floats) -> None:
    """Turn injections `(buses, lanes)` into the voltage rise that they cause, in place."""
    for bus in range(len(parent) - 1, 0, -1):
        put(values, parent[bus], entry(values, parent[bus]) + entry(values, bus))
    put(values, 0, 0.0)
    for bus in range(1, len(parent)):
        put(values, bus, entry(values, parent[bus]) + impedance[bus] * entry(values, bus))


@kernel
def _rise_of_cases(parent: Ints, impedance: Floats, values: Floats, tile: Floats) -> None:
    for first in range(0, values.shape[1], LANES):
        lanes = min(LANES, values.shape[1] - first)
        for bus in range(len(parent)):
            for lane in range(lanes):
                tile[bus, lane] = values[bus, first + lane]
        sweep_linear(parent, impedance, tile)
        for bus in range(len(parent)):
            for lane in range(lanes):
                values[bus, first + lane] = tile[bus, lane]


def voltage_rise(feeder: Feeder, impedance: Floats, injections: Floats) -> Floats:
    """`R @ injections` for `impedance=feeder.r`, `X @ injections` for `feeder.x`. Buses are on the first axis."""
    values = np.array(injections, dtype=np.float64, order="C").reshape(len(feeder), -1)
    _rise_of_cases(feeder.parent, impedance, values, np.zeros((len(feeder), LANES)))
    return values.reshape(np.shape(injections))


def linear_voltages(feeder: Feeder) -> Floats:
    """Voltage magnitudes at nominal load."""
    drop = voltage_rise(feeder, feeder.r, feeder.p_load) + voltage_rise(feeder, feeder.x, feeder.q_load)
    return feeder.slack_voltage - drop


def path_impedance(feeder: Feeder, impedance: Floats) -> Floats:
    """The diagonal of R or X: the impedance between each bus and the substation."""
    total = impedance.tolist()
    for bus, parent in enumerate(feeder.parent.tolist()[1:], start=1):
        total[bus] += total[parent]
    return np.array(total)


def injections_for_rise(feeder: Feeder, rise: Floats) -> Floats:
    """`X^-1 @ rise`: the reactive power at every bus that lifts the voltages by `rise`."""
    flow = np.zeros(len(feeder))
    np.divide(rise[1:] - rise[feeder.parent[1:]], feeder.x[1:], out=flow[1:], where=feeder.x[1:] != 0)
    return flow - np.bincount(feeder.parent[1:], flow[1:], minlength=len(feeder))
