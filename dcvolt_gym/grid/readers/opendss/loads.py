"""A circuit's loads, generators, PV systems and storage, one phase at a time."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcvolt_gym.grid.network.grounding import grounding_loads
from dcvolt_gym.grid.network.model import GROUND, Curve, Element, Load, Network
from dcvolt_gym.grid.readers.opendss import curves
from dcvolt_gym.grid.readers.opendss.engine import Circuit, Part
from dcvolt_gym.grid.readers.opendss.junctions import Junctions, phase_kv
from dcvolt_gym.grid.readers.opendss.messages import Messages
from dcvolt_gym.grid.readers.opendss.script import Script
from dcvolt_gym.grid.readers.opendss.vocabulary import DISPATCH_CLASSES

KINDS = ("load", "generator", "pvsystem", "storage")
FAINT = 1e-6  # p.u.; stands for no voltage at all
AGREEMENT = 1e-3  # of a load's power, between its curves and OpenDSS's own solution


def check_controllers(script: Script, circuit: Circuit, junctions: Junctions, messages: Messages) -> None:
    """Refuse, or hold still, each controller of generators, PV or storage that has an energised one to move."""
    live = [part.name for part in _energised(circuit, junctions)]
    for name in (name for name in circuit.held_generators if name in live):
        messages.hold(name, "holds its voltage (model=3)")
    for name, properties in script.controllers.items():
        kinds = DISPATCH_CLASSES[name.partition(".")[0]]
        lists = " ".join(value.text.lower() for key, value in properties.items() if key.endswith("list"))
        entries = [{entry, *(f"{kind}.{entry}" for kind in kinds)} for entry in re.findall(r"[^\s,\"']+", lists)]
        # With no list, or one that is not understood, it moves every element of its classes.
        is_listed = entries and all(entry & messages.defined_at.keys() for entry in entries)
        moved = set().union(*entries) if is_listed else {each for each in live if each.partition(".")[0] in kinds}
        if moved.intersection(live):
            messages.hold(name, "moves the output of generators, PV or storage")
        else:
            messages.note("controllers that have nothing energised to move are left out", name)


def _energised(circuit: Circuit, junctions: Junctions) -> list[Part]:
    return [part for part in circuit.of_kind(*KINDS) if not junctions.index.keys().isdisjoint(part.nodes)]


def read_loads(
    circuit: Circuit, junctions: Junctions, messages: Messages
) -> tuple[tuple[Load, ...], tuple[Element, ...]]:
    """Read the loads. Those on a dead conductor become impedances, as it is too weakly fed for the iteration."""
    parts = _energised(circuit, junctions)
    uses = Counter(node for part in parts for pair in _phases(part) for node in pair)
    hanging = {  # on a live node by one end, with nothing but loads at the other
        node: part.name
        for part in parts
        for pair in _phases(part)
        for node, other in (pair, pair[::-1])
        if node != GROUND and node not in junctions.index and other in junctions.index and uses[node] > 1
    }
    for node, name in hanging.items():
        mend = "Ground it, or bring a line to it."
        messages.refuse(name, f"is fed through node {circuit.nodes[node]}, which only loads reach. {mend}")
    found: list[Load | Element] = []
    for part in parts:
        if fault := _fault(part):
            messages.refuse(part.name, fault)
        else:
            found += _loads_of(part, circuit, junctions, messages)
    loads = tuple(each for each in found if isinstance(each, Load))
    return loads, tuple(each for each in found if isinstance(each, Element))


def with_neutrals_fixed(network: Network, circuit: Circuit, junctions: Junctions, messages: Messages) -> Network:
    """Loads that are all that grounds their part of the network keep the impedance that they have in the snapshot."""
    fixed, nodes = grounding_loads(network), {junction: node for node, junction in junctions.index.items()}
    elements = []
    for load in fixed:
        node = nodes[load.junction]
        voltage = max(abs(circuit.volts[node]) / 1000 / junctions.kv[node], FAINT)
        present = curves.power_at(load.curve, load.power, voltage / load.nominal_voltage) if load.curve else load.power
        elements.append(_impedance(f"load at {circuit.nodes[node]}", (load.junction, GROUND), present, voltage))
        messages.note("wye loads and generators on ungrounded buses keep their impedance", circuit.bus_of(node))
    gone = set(fixed)
    loads = tuple(load for load in network.loads if load not in gone)
    return replace(network, elements=(*network.elements, *elements), loads=loads)


def _impedance(name: str, ends: tuple[int, int], power: complex, voltage: float) -> Element:
    return Element(name, ends, np.conj(power) / voltage**2 * np.array([[1, -1], [-1, 1]]))


def _fault(part: Part) -> str | None:
    models = {"load": curves.LOAD_MODELS, "generator": curves.GENERATOR_MODELS}.get(part.kind, (1, 2))
    if int(part.number("model")) not in models:
        return f"has model={part.settings['model']}, which is not modelled. Use model=1."
    if not (part.number("kv") > 0 and part.number("vmaxpu") > 0):
        return "has a kV or VMaxpu that is not above zero. Mend that."
    if part.kind != "load" and part.phases == 3 and part.is_set("balanced"):
        return "keeps its currents balanced, which is not modelled. Set Balanced=no, for equal power on each phase."
    return None


def _is_delta(part: Part) -> bool:
    return part.settings["conn"] == "delta"


def _phases(part: Part) -> list[tuple[int, int]]:
    """Return the two nodes of each phase."""
    nodes = part.nodes
    return [(nodes[k], nodes[(k + 1) % len(nodes) if _is_delta(part) else -1]) for k in range(part.phases)]


def _loads_of(part: Part, circuit: Circuit, junctions: Junctions, messages: Messages) -> Iterator[Load | Element]:
    kva, shapes = _load(part, float(circuit.options["loadmult"])) if part.kind == "load" else _generator(part)
    kva_base, drawn = 1000 * junctions.base_mva, 0j
    power = kva / kva_base / part.phases / len(shapes)
    kv = phase_kv(part.number("kv"), part.phases, delta=_is_delta(part))
    for pair in _phases(part):
        node, other = sorted(pair, key=lambda node: node == GROUND)
        if node == other or not power or not all(each == GROUND or each in junctions.index for each in pair):
            continue
        start, end = junctions.of((node, other))
        nominal = float(kv / junctions.kv[node])
        u = max(abs(circuit.volts[node] - circuit.volts[other]) / 1000 / kv, FAINT)
        present = sum(curves.power_at(curve, power, u) for curve in shapes)
        drawn += present * kva_base
        if junctions.dead.intersection(pair):
            yield _impedance(part.name, (start, end), present, u * nominal)
        else:
            yield from (Load(start, end, power, curve, nominal, drifts=part.kind == "load") for curve in shapes)
    if circuit.converged and abs(drawn - part.drawn_kva) > AGREEMENT * abs(kva) + 1e-6:
        message = "at nominal load some powers differ from OpenDSS's, so voltages will too"
        messages.note(message, f"{part.name} ({abs(drawn):.4g} for {abs(part.drawn_kva):.4g} kVA)")


def _load(part: Part, multiplier: float) -> tuple[complex, tuple[Curve, ...]]:
    model = int(part.number("model"))
    if part.settings["status"] != "variable":
        multiplier = 1.0
    kvar = part.number("kvar") * (1 if model in curves.FIXED_VAR_MODELS else multiplier)
    limits = (part.number("vlowpu"), part.number("vminpu"), part.number("vmaxpu"))
    shape = part.numbers("zipv") if model == 8 else [part.number("cvrwatts"), part.number("cvrvars")]
    return complex(part.number("kw") * multiplier, kvar), curves.load_curves(model, limits, tuple(shape), multiplier)


def _generator(part: Part) -> tuple[complex, tuple[Curve, ...]]:
    """Return a unit's power and curves. OpenDSS's oddities are kept, so that a file gives the same voltages here."""
    model, least = int(part.number("model")), part.number("vminpu")
    kvar = part.number("kvar" if model in (4, 5) or part.kind == "storage" else "present_kvar")
    kva = -complex(part.number("kw" if part.kind == "storage" else "present_kw"), kvar)
    # A single phase between two lines is given the impedance and the current limit of one side of a whole delta.
    share = 1 / 3 if part.phases == 1 and _is_delta(part) else 1.0
    if model == 7:
        return kva, curves.limited_curves(least, reactive_sign=-1)
    if model == 1 and part.kind != "generator" and part.is_set("limitcurrent"):
        return kva, curves.limited_curves(least / share**0.5, reactive_sign=1)
    return kva, curves.generator_curves(model, least, part.number("vmaxpu"), share)
