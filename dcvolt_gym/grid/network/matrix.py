"""A network's admittance matrix, as its elements' blocks and its sources' currents."""

from collections.abc import Iterator, Sequence

import numpy as np

from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.support.arrays import Complexes, Ints

IDEAL_ADMITTANCE = 1e20  # holds a junction at its source's voltage to the last digit


def blocks(network: Network) -> Iterator[tuple[tuple[int, ...], Complexes]]:
    """The junctions and the admittance of each element, and then of each source."""
    for element in network.elements:
        yield element.junctions, element.admittance
    for source in network.sources:
        ideal = np.diag(np.full(len(source.junctions), IDEAL_ADMITTANCE, np.complex128))
        yield source.junctions, ideal if source.admittance is None else source.admittance


def flatten(listed: Sequence[tuple[tuple[int, ...], Complexes]]) -> tuple[Ints, Ints, Complexes]:
    """The row, column and value of every entry of these blocks, row by row."""
    rows = [row for junctions, _ in listed for row in junctions for _ in junctions]
    columns = [column for junctions, _ in listed for column in junctions * len(junctions)]
    return np.array(rows), np.array(columns), np.concatenate([block.ravel() for _, block in listed], dtype=complex)


def source_currents(network: Network) -> tuple[list[int], Complexes]:
    """The sources as currents in parallel with their admittances."""
    currents = [
        IDEAL_ADMITTANCE * source.voltages if source.admittance is None else source.admittance @ source.voltages
        for source in network.sources
    ]
    return [at for source in network.sources for at in source.junctions], np.concatenate(currents, dtype=complex)
