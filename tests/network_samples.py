"""Small networks, and a dense Newton solver that shares nothing with the kernels."""

import numpy as np
from scipy.optimize import root

from dcvolt_gym.grid.network.model import (
    GROUND,
    Curve,
    Element,
    Load,
    Network,
    Node,
    Regulator,
    Source,
    TapChanger,
    smooth_curve,
)

TURN = np.exp(-2j * np.pi / 3 * np.arange(3))
# Constant power within 0.95 to 1.05, and constant impedance outside.
_PIECES = ((0, 0, 1 / 0.95**2), (0, 0, 1 / 0.95**2), (1, 0, 0), (0, 0, 1 / 1.05**2))
BANDED = Curve((0.5, 0.95, 1.05), _PIECES, _PIECES)


def series(name, start, end, impedance, charging=0.0, ratio=1.0, **more):
    y = np.linalg.inv(np.atleast_2d(impedance).astype(complex))
    own = y + 0.5j * charging * np.eye(len(y))
    admittance = np.block([[own / abs(ratio) ** 2, -y / np.conj(ratio)], [-y / ratio, own]])
    return Element(name, (*start, *end), admittance, **more)


def meshed(shift_degrees=0.0, regulated=False):
    """Balanced: a tapped transformer, a ring of cables, a coupler, a capacitor and a ZIP load."""
    elements = (
        series("trafo", [0], [1], 0.004 + 0.06j, ratio=0.98, tap_changer=TapChanger((1,)), ratings=np.full(2, 1.0)),
        series("a", [1], [2], 0.05 + 0.08j, 0.004, ratings=np.full(2, 0.5)),
        series("b", [2], [3], 0.06 + 0.07j, 0.003),
        series("c", [1], [4], 0.09 + 0.11j, 0.002, ratio=np.exp(1j * np.radians(shift_degrees))),
        series("d", [4], [3], 0.03 + 0.05j),
        Element("capacitor", (3,), np.array([[0.05j]])),
    )
    loads = (
        Load(2, GROUND, 0.2 + 0.06j),
        Load(3, GROUND, 0.15 + 0.05j, smooth_curve((0.2, 0.3, 0.5), (0, 0.5, 0.5))),
        Load(4, GROUND, -0.05 + 0j, drifts=False),
        Load(0, GROUND, 0.02 + 0j),
    )
    nodes = tuple(Node(bus, 0, junction) for bus, junction in enumerate((0, 1, 2, 3, 4, 4)))
    relay = Regulator(0, 1, GROUND, 1, 1.03, 0.016, 0.00625, 0.01 + 0.02j, delay_s=10.0)
    source = Source(0, (0,), np.array([1.01 + 0j]))
    return Network("meshed", 10.0, nodes, 5, (source,), elements, loads, (relay,) * regulated)


def unbalanced():
    """Three phases behind a source impedance, with a single-phase lateral and wye and delta loads."""
    z = (0.02 + 0.05j) * np.ones((3, 3)) + np.diag([0.10 + 0.2j, 0.11 + 0.21j, 0.10 + 0.19j])
    elements = (
        series("head", [0, 1, 2], [3, 4, 5], z, 0.001),
        series("tail", [3, 4, 5], [6, 7, 8], 1.5 * z, 0.001),
        series("lateral", [4], [9], 0.5 + 0.4j),
    )
    loads = (
        Load(6, GROUND, 0.09 + 0.03j, BANDED),
        Load(7, 8, 0.06 + 0.02j, BANDED, np.sqrt(3)),
        Load(9, GROUND, 0.04 + 0.01j),
        Load(5, GROUND, 0.03 + 0.01j, smooth_curve((0, 1, 0), (0, 0, 1))),
    )
    nodes = [Node(bus, phase + 1, 3 * at + phase) for at, bus in enumerate(("s", "mid", "end")) for phase in range(3)]
    source = Source("s", (0, 1, 2), 1.02 * TURN, np.eye(3) / (0.003 + 0.03j))
    return Network("unbalanced", 10.0, (*nodes, Node("lat", 2, 9)), 10, (source,), elements, loads)


def newton(network, extra=(), taps=(), drift=0.0):
    """Node voltages, losses and each element's loading, with `extra` loads added."""
    size = network.junctions + 1
    matrix, blocks = np.zeros((size, size), complex), [element.admittance for element in network.elements]
    for regulator, tap in zip(network.regulators, taps, strict=False):
        changer = network.elements[regulator.element].tap_changer
        scale = np.ones(len(blocks[regulator.element]))
        scale[list(changer.terminals)] = (1 + changer.step * changer.position) / (1 + changer.step * tap)
        blocks[regulator.element] = scale[:, None] * blocks[regulator.element] * scale
    for element, block in zip(network.elements, blocks, strict=True):
        np.add.at(matrix, np.ix_(element.junctions, element.junctions), block)
    loads = [load._replace(power=load.power * (1 + drift * load.drifts)) for load in network.loads]

    def mismatch(parts):
        v = np.append(parts.view(complex), 0)
        error = matrix @ v
        for load in (*loads, *extra):
            across, power = v[load.junction] - v[load.other], load.power
            if load.curve:
                u = abs(across) / load.nominal_voltage
                piece = np.searchsorted(load.curve.edges, u)
                p, q = (np.polyval(shares[piece][::-1], u) for shares in (load.curve.p, load.curve.q))
                power = power.real * p + 1j * power.imag * q
            error[load.junction] += np.conj(power / across)
            error[load.other] -= np.conj(power / across)
        for source in network.sources:
            at = list(source.junctions)
            gap = v[at] - source.voltages
            error[at] = gap if source.admittance is None else error[at] + source.admittance @ gap
        return error[:-1].view(float)

    guess = np.ones(network.junctions, complex)
    for node in network.nodes:
        guess[node.junction] = TURN[max(node.phase - 1, 0)]
    found = root(mismatch, guess.view(float), tol=1e-13)
    assert np.abs(mismatch(found.x)).max() < 1e-10
    v = np.append(found.x.view(complex), 0)
    loading = [
        0.0 if element.ratings is None else (np.abs(block @ v[list(element.junctions)]) / element.ratings).max()
        for element, block in zip(network.elements, blocks, strict=True)
    ]
    return np.abs(v[[node.junction for node in network.nodes]]), (v.conj() @ matrix @ v).real, np.array(loading)
