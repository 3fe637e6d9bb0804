"""A circuit's sources, lines, transformers and shunts, from OpenDSS's primitive admittances."""

import numpy as np

from dcvolt_gym.grid.network.model import GROUND, Element, Source
from dcvolt_gym.grid.readers.opendss.engine import Circuit, Part
from dcvolt_gym.grid.readers.opendss.junctions import BRANCHES, TRANSFORMERS, Junctions, phase_kv, source_kv
from dcvolt_gym.grid.readers.opendss.messages import Messages
from dcvolt_gym.grid.readers.opendss.regulators import tap_changer, tapped_windings
from dcvolt_gym.support.arrays import Complexes, Floats

ROTATION = {"positive": -1, "zero": 0, "negative": 1}
OPEN_SIEMENS = 1e-9  # OpenDSS leaves less than this at an open terminal
SOLID_SIEMENS = 1e6  # what OpenDSS makes of a neutral with no impedance
KM = {"mi": 1.609344, "kft": 0.3048, "km": 1.0, "m": 1e-3, "ft": 3.048e-4, "in": 2.54e-5, "cm": 1e-5, "mm": 1e-6}


def check_sources(circuit: Circuit, messages: Messages) -> None:
    sources = circuit.of_kind("vsource")
    if not sources:
        messages.faults.append("every Vsource is disabled. Enable one.")
    for part in sources:
        if GROUND in part.nodes[: part.phases] or set(part.nodes[part.phases :]) != {GROUND}:
            messages.refuse(part.name, "is not between a bus and the ground, which is not modelled. Remove its Bus2.")
        elif not (part.number("basekv") > 0 and part.number("pu") > 0):
            messages.refuse(part.name, "has a BasekV or pu that is not above zero. Mend that.")
        elif np.abs(part.siemens).max() < OPEN_SIEMENS:
            messages.refuse(part.name, "is open, so it feeds nothing. Close it, or disable it.")
        elif part.number("frequency") != float(circuit.options["frequency"]):
            mend = "Put Set DefaultBaseFrequency before New Circuit."
            messages.refuse(part.name, f"runs at another frequency than the circuit, so it feeds nothing. {mend}")


def read_sources(circuit: Circuit, junctions: Junctions) -> tuple[Source, ...]:
    sources = []
    for part in circuit.of_kind("vsource"):
        nodes = part.nodes[: part.phases]
        turns = ROTATION[part.settings["sequence"]] * np.arange(part.phases) / part.phases
        kv = part.number("pu") * source_kv(part) * np.exp(2j * np.pi * (part.number("angle") / 360 + turns))
        admittance = _per_unit(part.siemens[: part.phases, : part.phases], nodes, junctions)
        sources.append(Source(circuit.bus_of(nodes[0]), junctions.of(nodes), kv / junctions.kv[nodes], admittance))
    return tuple(sources)


def read_elements(circuit: Circuit, junctions: Junctions) -> tuple[Element, ...]:
    tapped = tapped_windings(circuit)
    elements = []
    for part in circuit.of_kind(*BRANCHES):
        nodes, terminals = part.nodes, junctions.of(part.nodes)
        if set(terminals) == {GROUND}:
            continue
        admittance = _per_unit(part.siemens, nodes, junctions)
        kv = junctions.kv[nodes]
        ratings = _amperes(part) / 1000 * np.where(kv, kv, np.inf) / junctions.base_mva
        element = Element(part.name, terminals, admittance, ratings if np.isfinite(ratings).any() else None)
        if part.kind == "line":  # a switch has a length of 0.001, with no unit
            length = part.number("length")
            element = element._replace(km=length * KM.get(part.settings["units"], np.nan if length > 0.001 else 0.0))
        if part.kind == "transformer":
            winding = tapped.get(part.name, 1)
            element = element._replace(tap_changer=tap_changer(part, winding))
            elements += _split_off_neutral(part, winding, admittance, junctions)
        elements.append(element)
    return tuple(elements)


def _per_unit(siemens: Complexes, nodes: list[int], junctions: Junctions) -> Complexes:
    """Convert siemens to p.u. A grounded terminal takes its element's highest base, to keep its row meaningful."""
    kv = junctions.kv[nodes]
    kv = np.where(kv, kv, kv.max())
    return np.asarray(siemens * np.outer(kv, kv) / junctions.base_mva)


def _amperes(part: Part) -> Floats:
    amperes = np.full(len(part.nodes), np.inf)
    if part.kind == "line" and part.number("normamps") > 0:
        amperes[:] = part.number("normamps")
    elif part.kind in TRANSFORMERS:
        windings = list(zip(part.numbers("kvas"), part.numbers("kvs"), strict=True))
        # The other terminals of an autotransformer carry only a part of the current that passes through it.
        for index, (kva, kv) in enumerate(windings[:1] if part.kind == "autotrans" else windings):
            amperes[part.terminal(index)[: max(part.phases, 2)]] = kva / part.phases / phase_kv(kv, part.phases)
    return amperes


def _split_off_neutral(part: Part, index: int, admittance: Complexes, junctions: Junctions) -> list[Element]:
    """Take a tapped winding's grounding impedance out of `admittance`, since a tap does not scale it."""
    winding, neutral = part.windings[index], part.terminal(index)[-1]
    node, ohms = part.nodes[neutral], complex(*winding.neutral_ohms)
    if winding.delta or ohms.real < 0 or node not in junctions.index:
        return []
    siemens = 1 / ohms if ohms else SOLID_SIEMENS
    grounding = _per_unit(np.array([[siemens]], complex), [node], junctions)
    admittance[neutral, neutral] -= grounding[0, 0]
    return [Element(f"neutral of {part.name}", junctions.of([node]), grounding)]
