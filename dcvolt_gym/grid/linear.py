"""LinDistFlow, `v = v0 + R p + X q`, by sweeps over the tree, so that no buses-by-buses matrix is needed."""

import numpy as np

from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.support.arrays import Floats, Ints
from dcvolt_gym.support.jit import kernel
from dcvolt_gym.support.lanes import LANES, aligned_zeros, load, store

DENSE_INVERTERS = 256


@kernel
def sweep_linear(parent: Ints, impedance: Floats, values: Floats) -> None:
    """Turn injections `(buses, lanes)` into the voltage rise that they cause, in place."""
    for bus in range(len(parent) - 1, 0, -1):
        store(values[parent[bus]], load(values[parent[bus]]) + load(values[bus]))
    store(values[0], 0.0)
    for bus in range(1, len(parent)):
        store(values[bus], load(values[parent[bus]]) + impedance[bus] * load(values[bus]))


def voltage_rise(feeder: Feeder, impedance: Floats, injections: Floats) -> Floats:
    """`R @ injections` for `impedance=feeder.r`, `X @ injections` for `feeder.x`. Buses are on the first axis."""
    values = np.array(injections, dtype=np.float64, order="C").reshape(len(feeder), -1)
    tile = aligned_zeros(len(feeder))
    for first in range(0, values.shape[1], LANES):
        cases = values[:, first : first + LANES]
        tile[:, : cases.shape[1]] = cases
        sweep_linear(feeder.parent, impedance, tile)
        cases[:] = tile[:, : cases.shape[1]]
    return values.reshape(np.shape(injections))


def linear_voltages(feeder: Feeder) -> Floats:
    """Voltage magnitudes at nominal load."""
    drop = voltage_rise(feeder, feeder.r, feeder.p_load) + voltage_rise(feeder, feeder.x, feeder.q_load)
    return feeder.slack_voltage - drop


def sensitivity(feeder: Feeder, impedance: Floats, positions: Ints) -> Floats:
    """The columns of R or X that belong to `positions`: `(buses, len(positions))`."""
    injections = np.zeros((len(feeder), len(positions)))
    injections[positions, np.arange(len(positions))] = 1.0
    return voltage_rise(feeder, impedance, injections)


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


def gain_limit(feeder: Feeder, positions: Ints) -> float:
    """The uniform droop gain at which inverters at `positions` turn unstable: `2 / lambda_max(X)`."""
    if not path_impedance(feeder, feeder.x)[positions].any():
        return np.inf
    if len(positions) <= DENSE_INVERTERS:
        largest = np.linalg.eigvalsh(sensitivity(feeder, feeder.x, positions)[positions])[-1]
    else:
        from scipy.sparse.linalg import LinearOperator, eigsh

        def times_x(q: Floats) -> Floats:
            injections = np.zeros(len(feeder))
            injections[positions] = q.ravel()
            return voltage_rise(feeder, feeder.x, injections)[positions]

        operator = LinearOperator((len(positions),) * 2, matvec=times_x, dtype=np.float64)
        largest = eigsh(operator, k=1, which="LA", v0=np.ones(len(positions)), return_eigenvectors=False)[0]
    return float(2 / largest) if largest > 0 else np.inf
