"""Which parts of a three-phase network have no path to ground, as behind a delta winding."""

import itertools
from collections.abc import Callable

import numpy as np

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.network.matrix import IDEAL_ADMITTANCE, blocks, flatten, source_currents
from dcvolt_gym.grid.network.model import GROUND, PHASES, Load, Network
from dcvolt_gym.support.arrays import Complexes

FLOATING = 25.0  # a bus whose zero-sequence impedance is this many times its positive-sequence one is ungrounded
MOST_FEEDBACK = 0.3  # of a shift of the neutral, back through the loads onto itself


def ungrounded_buses(network: Network) -> set[Bus]:
    solve = unloaded_solver(network) if network.three_phase else None
    return _ungrounded(network, solve) if solve else set()


def grounding_loads(network: Network) -> list[Load]:
    """Loads to ground that are themselves what fixes an ungrounded part's neutral. Current injection diverges there."""
    solve = unloaded_solver(network) if network.three_phase else None
    if not solve or not (buses := _ungrounded(network, solve)):
        return []
    floating = {node.junction for node in network.nodes if node.bus in buses}
    loads = [load for load in network.loads if load.other == GROUND and load.junction in floating]
    admittances = np.zeros(network.junctions + 1, complex)
    for load in loads:
        admittances[load.junction] += abs(load.power) / load.nominal_voltage**2
    feedback = np.abs(solve(admittances))
    return [load for load in loads if feedback[load.junction] > MOST_FEEDBACK]


def unloaded_solver(network: Network) -> Callable[[Complexes], Complexes] | None:
    """Return a solver from currents to unloaded voltages, with ground last, or None if there is none."""
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import splu

    size = network.junctions + 1
    rows, columns, values = flatten([*blocks(network), ((GROUND,), np.array([[IDEAL_ADMITTANCE + 0j]]))])
    try:
        factors = splu(coo_array((values, (rows % size, columns % size)), (size, size)).tocsc())
    except RuntimeError:  # singular, which the power flow will report
        return None
    return lambda currents: factors.solve(currents)


def _ungrounded(network: Network, solve: Callable[[Complexes], Complexes]) -> set[Bus]:
    forcing, together = np.zeros((2, network.junctions + 1), complex)
    np.add.at(forcing, *source_currents(network))
    phases: dict[Bus, list[int]] = {}
    for node in network.nodes:
        if node.phase in PHASES:
            phases.setdefault(node.bus, []).append(node.junction)
    phases = {bus: junctions for bus, junctions in phases.items() if len(junctions) > 1}
    together[list(itertools.chain.from_iterable(phases.values()))] = 1.0
    between = together * np.exp(1j * np.angle(solve(forcing)))
    for at in phases.values():  # or an open delta's lopsided voltages to ground would inject a net current
        between[at] -= between[at].mean()
    common, turning = np.abs(solve(together)), np.abs(solve(between))
    return {bus for bus, at in phases.items() if common[at].min() > FLOATING * turning[at].max() + 1e-9}
