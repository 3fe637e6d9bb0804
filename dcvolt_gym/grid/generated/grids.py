"""A generated design as a radial feeder or a three-phase network."""

import numpy as np

from dcvolt_gym.grid.feeder import Feeder, Grid
from dcvolt_gym.grid.generated.design import SOURCE, SUBSTATION, Design, Span
from dcvolt_gym.grid.network.model import GROUND, PHASES, Element, Load, Network, Node, Regulator, Source, TapChanger
from dcvolt_gym.support.arrays import Complexes

NAME = "generated"
EARTH_RETURN = (0.29 + 0.82j) / 3  # ohms/km between the phases of an overhead line with a grounded neutral
REGULATOR_IMPEDANCE = 1e-5 + 1e-4j  # on the trunk's rating
TAP_DELAY_S = 2.0
_TAPS = TapChanger((1,))


def as_grid(design: Design) -> Grid:
    return _as_network(design) if design.three_phase else as_feeder(design)


def ohms_per_km(span: Span) -> Complexes:
    """Return the impedance of a three-phase feeder's line, as a matrix over its phases."""
    impedance: Complexes = complex(*span.conductor[:2]) * np.eye(1 if span.phase else 3) + EARTH_RETURN
    return impedance


def as_feeder(design: Design) -> Feeder:
    trunk, spans = design.trunk, [*design.trunk.spans, *design.laterals]
    buses = (SOURCE, SUBSTATION, *(span.end for span in spans))
    position = {bus: at for at, bus in enumerate(buses)}
    impedance = np.array([0, trunk.transformer, *map(trunk.per_unit, spans)])
    load = np.array([0, 0, *(design.loads[span.end, 0] for span in spans)])
    return Feeder(
        name=NAME,
        buses=buses,
        parent=np.array([-1, 0, *(position[span.start] for span in spans)]),
        r=impedance.real.copy(),
        x=impedance.imag.copy(),
        p_load=load.real.copy(),
        q_load=load.imag.copy(),
        file_order=np.argsort(buses),
        base_mva=trunk.base_mva,
        slack_voltage=trunk.source_voltage,
        ratings=np.array([np.inf, trunk.transformer_rating, *map(trunk.rating, spans)]),
    )


def _as_network(design: Design) -> Network:
    trunk = design.trunk
    points = sorted([*((bus, phase) for bus in (SOURCE, SUBSTATION) for phase in PHASES), *design.loads])
    at = {point: junction for junction, point in enumerate(points)}

    def series(name: str, ends: tuple[int, int], phases: tuple[int, ...], y: Complexes, rating: float) -> Element:
        """`y` and `rating` are on a third of the base, as a balanced feeder's are."""
        admittance = np.empty((2, len(y), 2, len(y)), complex)
        admittance[0, :, 0] = admittance[1, :, 1] = y / 3
        admittance[0, :, 1] = admittance[1, :, 0] = -y / 3
        junctions = tuple(at[bus, phase] for bus in ends for phase in phases)
        return Element(name, junctions, admittance.reshape(len(junctions), -1), np.full(len(junctions), rating / 3))

    elements = [
        series(
            "transformer.substation",
            (SOURCE, SUBSTATION),
            PHASES,
            np.diag(np.full(3, 1 / trunk.transformer, np.complex128)),
            trunk.transformer_rating,
        )._replace(tap_changer=TapChanger((3, 4, 5)))
    ]
    for span in (*trunk.spans, *design.laterals):
        y = np.linalg.inv(ohms_per_km(span)) * (trunk.kv**2 / trunk.base_mva / span.km)
        phases = (span.phase,) if span.phase else PHASES
        elements.append(series(f"line.{span.end}", (span.start, span.end), phases, y, trunk.rating(span)))
    regulators = []
    for bank in trunk.banks:
        for phase in PHASES:
            settings = (bank.target, bank.band, _TAPS.step, 3 * bank.compensation, bank.delay_s, TAP_DELAY_S)
            regulators.append(Regulator(len(elements), at[bank.end, phase], GROUND, 1, *settings))
            y, ends = np.array([[1 / REGULATOR_IMPEDANCE]]), (bank.end - SUBSTATION, bank.end)
            elements.append(
                series(f"transformer.reg{bank.end}_{phase}", ends, (phase,), y, 1.0)._replace(tap_changer=_TAPS)
            )
    voltages = trunk.source_voltage * np.exp(-2j * np.pi / 3 * np.arange(3))
    return Network(
        name=NAME,
        base_mva=trunk.base_mva,
        nodes=tuple(Node(str(bus), phase, junction) for (bus, phase), junction in at.items()),
        junctions=len(at),
        sources=(Source(str(SOURCE), (0, 1, 2), voltages),),
        elements=tuple(elements),
        loads=tuple(Load(at[point], GROUND, power) for point, power in design.loads.items()),
        regulators=tuple(regulators),
    )
