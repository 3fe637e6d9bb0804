"""A feeder as its file has it, with no site or inverter added."""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.feeder import Feeder, Grid
from dcvolt_gym.grid.network.circuit import Circuit
from dcvolt_gym.grid.radial.ac import solve_ac
from dcvolt_gym.grid.radial.linear import linear_voltages
from dcvolt_gym.grid.sensitivities import sensitivities_of
from dcvolt_gym.support.arrays import Floats


class NominalFlow(NamedTuple):
    """A power flow at nominal load, in p.u., with voltages in the order of the feeder's nodes."""

    solved: bool
    voltages: Floats  # 0 where there is no solution
    linear_voltages: Floats  # on a network the same, since its linear model touches the AC one here
    losses: float
    load: complex  # at nominal voltage, less generation
    loading: dict[str, float]  # current over rating, of each element that has one
    taps: dict[str, float]  # of each regulated transformer, settled


def nominal_flow(grid: Grid) -> NominalFlow:
    if isinstance(grid, Feeder):
        flow = solve_ac(grid, grid.p_load[:, None], grid.q_load[:, None], loading=True)
        linear, load, taps = linear_voltages(grid), complex(grid.p_load.sum(), grid.q_load.sum()), {}
    else:
        circuit = Circuit(grid)
        flow = circuit.flow(np.zeros((1, 1)), loading=True)
        linear, load = flow.voltages[:, 0], sum((each.power for each in grid.loads), 0j)
        names = [grid.elements[regulator.element].name for regulator in grid.regulators]
        taps = dict(zip(names, circuit.nominal_taps.tolist(), strict=True))
    assert flow.loading is not None
    loading = {name: float(flow.loading[row, 0]) for row, name in grid.rated.items() if flow.solved[0]}
    return NominalFlow(bool(flow.solved[0]), flow.voltages[:, 0], linear, float(flow.losses[0]), load, loading, taps)


def nominal_gain_limit(grid: Grid) -> float:
    """The droop gain at which an inverter at every bus turns unstable. A network must have a solution."""
    return sensitivities_of(grid, grid.device_buses).gain_limit()
