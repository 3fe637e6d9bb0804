"""A small network that behaves like a large one at a few chosen places: a Ward equivalent.

The other junctions are eliminated from the admittance matrix, and their loads are moved to the junctions that stay. The
result is exact at nominal load, and follows the voltage and the drift as those loads do, to first order.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dcvolt_gym.grid.network.circuit import Circuit
from dcvolt_gym.grid.network.matrix import flatten
from dcvolt_gym.grid.network.model import GROUND, Curve, Element, Load, Network
from dcvolt_gym.support.arrays import Complexes, Ints

MOST_CURVES = 3  # the loads that are moved keep so many kinds of voltage dependence, and the rest take the commonest


def reduced(network: Network, nodes: Iterable[int], elements: Iterable[int] = ()) -> Network:
    """Return the network with only these nodes and elements, its sources and its regulators."""
    staying = sorted({*elements, *(regulator.element for regulator in network.regulators)})
    wanted = {network.nodes[row].junction for row in nodes}
    wanted.update(*(source.junctions for source in network.sources))
    wanted.update(*(network.elements[at].junctions for at in staying))
    wanted.update(*((regulator.junction, regulator.other) for regulator in network.regulators))
    kept = np.array(sorted(wanted - {GROUND}))
    number = {GROUND: GROUND} | {junction: at for at, junction in enumerate(kept.tolist())}

    rest = [element for at, element in enumerate(network.elements) if at not in staying]
    admittance, transfer = _eliminate(network.junctions, rest, kept)
    own = [load for load in network.loads if load.junction in number and load.other in number]
    moved = [load for load in network.loads if load.junction not in number or load.other not in number]

    def renumbered(junctions: Iterable[int]) -> tuple[int, ...]:
        return tuple(number[junction] for junction in junctions)

    parts = [network.elements[at]._replace(junctions=renumbered(network.elements[at].junctions)) for at in staying]
    return replace(
        network,
        nodes=tuple(node._replace(junction=number[node.junction]) for node in network.nodes if node.junction in number),
        junctions=len(kept),
        sources=tuple(source._replace(junctions=renumbered(source.junctions)) for source in network.sources),
        elements=(*parts, *_as_elements(admittance)),
        loads=(
            *(load._replace(junction=number[load.junction], other=number[load.other]) for load in own),
            *_equivalent_loads(moved, Circuit(network).nominal_phasors, transfer, kept),
        ),
        regulators=tuple(
            each._replace(element=staying.index(each.element), junction=number[each.junction], other=number[each.other])
            for each in network.regulators
        ),
    )


def _eliminate(junctions: int, elements: list[Element], kept: Ints) -> tuple[Complexes, Complexes]:
    """Return the admittance among the kept junctions, and the share of a current at any junction that reaches each."""
    rows, columns, values = flatten([(element.junctions, element.admittance) for element in elements])
    live = (rows != GROUND) & (columns != GROUND)
    matrix = coo_array((values[live], (rows[live], columns[live])), (junctions, junctions)).tocsr()
    gone = np.setdiff1d(np.arange(junctions), kept)
    transfer = np.zeros((len(kept), junctions + 1), complex)  # ground is last
    transfer[np.arange(len(kept)), kept] = 1.0
    transfer[:, gone] = -splu(matrix[gone][:, gone].tocsc()).solve(matrix[kept][:, gone].toarray().T, "T").T
    return transfer[:, :-1] @ matrix[:, kept], transfer


def _as_elements(admittance: Complexes) -> Iterator[Element]:
    """Split a matrix into its unconnected blocks, which keeps the factors sparse."""
    count, labels = connected_components(admittance != 0, directed=False)
    for label in range(count):
        own = np.flatnonzero(labels == label)
        block = admittance[np.ix_(own, own)]
        if np.allclose(block, block.T, rtol=1e-6, atol=0):  # but for rounding, and then it takes half the work
            block = (block + block.T) / 2
        if block.any():
            yield Element(f"equivalent {label + 1}", tuple(own.tolist()), block)


def _equivalent_loads(loads: list[Load], phasors: Complexes, transfer: Complexes, kept: Ints) -> Iterator[Load]:
    """Yield a load at each kept junction for each kind, whose curve stands where those of its loads do on average."""
    common = [curve for curve, _ in Counter(load.curve for load in loads).most_common(MOST_CURVES)]
    kinds: dict[tuple[Curve | None, bool], list[Load]] = defaultdict(list)
    for load in loads:
        kinds[load.curve if load.curve in common else common[0], load.drifts].append(load)
    for (curve, drifts), members in kinds.items():
        first, second = [load.junction for load in members], [load.other for load in members]
        across = phasors[first] - phasors[second]
        levels = np.abs(across) / [load.nominal_voltage for load in members]
        powers = [_times(load.power, _shares(load.curve, level)) for load, level in zip(members, levels, strict=True)]
        currents = (transfer[:, first] - transfer[:, second]) * np.conj(powers / across)
        for at in np.flatnonzero(np.abs(currents).sum(axis=1)).tolist():
            level, voltage = float(np.average(levels, weights=np.abs(currents[at]))), phasors[kept[at]]
            p_share, q_share = _shares(curve, level)
            power = _times(voltage * np.conj(currents[at].sum()), (1 / p_share, 1 / q_share))
            yield Load(at, GROUND, power, curve, float(abs(voltage)) / level, drifts)


def _shares(curve: Curve | None, level: float) -> tuple[float, float]:
    """Return the shares of its nominal active and reactive power that a load draws at this voltage."""
    if curve is None:
        return 1.0, 1.0
    piece = sum(level > edge for edge in curve.edges)
    p, q = (c0 + level * (c1 + level * c2) for c0, c1, c2 in (curve.p[piece], curve.q[piece]))
    return p or 1e-12, q or 1e-12


def _times(power: complex, shares: tuple[float, float]) -> complex:
    return complex(power.real * shares[0], power.imag * shares[1])
