"""From an OpenDSS master file to a network. docs/opendss.md describes what is read."""

import importlib.util
import re
from collections import Counter
from pathlib import Path

import numpy as np

from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.grid.readers.opendss.elements import check_sources, read_elements, read_sources
from dcvolt_gym.grid.readers.opendss.engine import Circuit, compile_circuit
from dcvolt_gym.grid.readers.opendss.junctions import find_junctions
from dcvolt_gym.grid.readers.opendss.loads import check_controllers, read_loads, with_neutrals_fixed
from dcvolt_gym.grid.readers.opendss.messages import HOLD_CONTROLS, Messages
from dcvolt_gym.grid.readers.opendss.regulators import check_windings, read_regulators
from dcvolt_gym.grid.readers.opendss.script import read_script
from dcvolt_gym.grid.readers.options import FeederOptions
from dcvolt_gym.support.errors import InputError

BASE_MVA = 10.0  # a circuit has no power base of its own
SWITCHING_CONTROLS = ("capcontrol", "swtcontrol", "fuse", "recloser", "relay")

_NO_NUMBER = re.compile(r"----|\b(?:nan|inf)\b")  # as OpenDSS prints them
_NEW_CIRCUIT = re.compile(r"^[ \t]*+new[ \t]++(?:object[ \t]*+=[ \t]*+)?[\"']?circuit\.", re.MULTILINE | re.IGNORECASE)


def is_opendss(path: Path, text: str) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(".dss") or bool(_NEW_CIRCUIT.search(text))


def read_opendss(path: Path, text: str, options: FeederOptions) -> Network:
    """Read the circuit of the master file `path`, whose content is `text`, with its controls settled."""
    if importlib.util.find_spec("dss") is None:
        mend = 'In your checkout of dcvolt-gym, run: pip install ".[opendss]"'
        raise InputError(f"{path} is an OpenDSS script, which needs the opendss extra. {mend}")
    messages = Messages(str(path), HOLD_CONTROLS in options.ignore)
    script = read_script(path, text, messages)
    circuit = compile_circuit(messages.subject, script.commands, options.slack_voltage)
    _check_circuit(circuit, messages)
    junctions = find_junctions(circuit, options.base_mva or BASE_MVA, messages)
    elements = read_elements(circuit, junctions)
    check_controllers(script, circuit, junctions, messages)
    loads, idle_loads = read_loads(circuit, junctions, messages)
    network = Network(
        circuit.name,
        junctions.base_mva,
        junctions.nodes,
        len(junctions.index),
        read_sources(circuit, junctions),
        elements + idle_loads,
        loads,
        read_regulators(circuit, junctions, elements, messages),
        {circuit.bus_of(node): round(float(junctions.kv[node]) * 3**0.5, 4) for node in junctions.index},
    )
    _check_options(options, network, messages)
    if not len(network.scored):
        messages.faults.append(f"nothing in service leaves the source's bus, {network.substation}. Check bus names.")
    messages.raise_faults()
    network = with_neutrals_fixed(network, circuit, junctions, messages)
    messages.give_notices()
    return network


def _check_circuit(circuit: Circuit, messages: Messages) -> None:
    earlier = len(messages.faults)
    check_sources(circuit, messages)
    check_windings(circuit, messages)
    for option, usual in (("loadmodel", "powerflow"), ("cktmodel", "multiphase")):
        if circuit.options[option] != usual:
            messages.faults.append(f"only {option}={usual} is modelled. Remove the line that sets another.")
    for name, count in Counter(part.name for part in circuit.parts).items():
        if count > 1:
            messages.refuse(name, f"is defined {count} times. Give each its own name.")
    for part in circuit.parts:
        if not np.isfinite(part.siemens).all():
            messages.refuse(part.name, "has no finite admittance. Check its impedance, length and ratings.")
        for name, text in part.settings.items():
            if name not in ("bus", "transformer") and _NO_NUMBER.search(text):
                messages.refuse(part.name, f"has no finite {name}. Give a number.")
        if part.kind in SWITCHING_CONTROLS:
            messages.note("capacitor controls, switches and protection are held as OpenDSS settles them", part.name)
    if len(messages.faults) > earlier:  # nothing more can be read
        messages.raise_faults()
    if not circuit.converged:
        messages.note("OpenDSS finds no solution at nominal load, so its controls may not have settled", circuit.name)
    elif not circuit.controls_settle:
        messages.note("the controls hunt, and are taken as OpenDSS leaves them. Widen their bands", circuit.name)


def _check_options(options: FeederOptions, network: Network, messages: Messages) -> None:
    for name in ("lines", "base_kv"):
        if getattr(options, name):
            messages.faults.append(f"only a bus table takes {name}; an OpenDSS circuit has its own. Leave it out.")
    if options.slack_bus is not None and str(options.slack_bus).lower() != network.substation:
        messages.faults.append(f"slack_bus cannot move the source from bus {network.substation}. Edit its Bus1.")
    for kind in (kind for kind in options.ignore if kind not in (HOLD_CONTROLS, "islands")):
        messages.faults.append(f"'{kind}' cannot be ignored, since an OpenDSS circuit is read with it. Leave it out.")
