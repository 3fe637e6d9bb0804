"""Having OpenDSS build and settle a circuit, in a child process, so that a crash or a hang is only an error."""

import json
import math
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dcvolt_gym.grid.readers.netlist import refuse_oversize
from dcvolt_gym.grid.readers.opendss.script import Command
from dcvolt_gym.support import limits
from dcvolt_gym.support.arrays import Complexes
from dcvolt_gym.support.errors import InputError

_CAUSE_FOLLOWS = "Previous error message follows."


class Winding(NamedTuple):
    delta: bool
    tap: float
    lowest: float
    highest: float
    steps: int
    neutral_ohms: list[float]  # its resistance, negative where there is no neutral, and its reactance
    volts: Complexes  # across it, for each phase


class Part(NamedTuple):
    """An enabled element of the circuit, in OpenDSS's units."""

    kind: str
    name: str  # class.name
    phases: int
    settings: dict[str, str]
    nodes: list[int]  # of each conductor of each terminal: an index into the circuit's nodes, or GROUND
    conductors: int  # of one terminal
    siemens: Complexes  # its primitive admittance; empty for loads, generators and controls
    drawn_kva: complex  # by a load or a generator
    windings: list[Winding]

    def number(self, name: str) -> float:
        return float(self.settings[name])

    def numbers(self, name: str) -> list[float]:
        return [float(each) for each in re.findall(r"[^\s,\[\]]+", self.settings[name])]

    def is_set(self, name: str) -> bool:
        return self.settings[name] == "yes"

    def terminal(self, index: int) -> range:
        """Return the conductors of a terminal or winding, counted from 0."""
        return range(index * self.conductors, (index + 1) * self.conductors)


@dataclass(frozen=True)
class Circuit:
    name: str
    converged: bool
    controls_act: bool
    controls_settle: bool
    held_generators: list[str]  # which the file has holding their voltage
    options: dict[str, str]
    nodes: list[str]  # "bus.phase"
    file_order: list[str]  # the same names, bus by bus
    volts: Complexes  # of each node, and last of GROUND
    base_kv: dict[str, float]  # of each bus, line to neutral; 0 where the file gives none
    parts: list[Part]

    def of_kind(self, *kinds: str) -> list[Part]:
        return [part for part in self.parts if part.kind in kinds]

    def bus_of(self, node: int) -> str:
        return self.nodes[node].rpartition(".")[0]

    def phase_of(self, node: int) -> int:
        return int(self.nodes[node].rpartition(".")[2])


def compile_circuit(subject: str, commands: list[Command], source_voltage: float | None) -> Circuit:
    request = {
        "commands": [command.text for command in commands],
        "source_voltage": source_voltage,
        "memory": limits.OPENDSS_BYTES,
        "most_buses": limits.BUSES,
    }
    try:
        progress, _, last = _ask(json.dumps(request)).rpartition(b"\n")
    except subprocess.TimeoutExpired:
        raise InputError(
            f"{subject}: OpenDSS did not finish within the limit of {limits.OPENDSS_S:g} s. "
            "Remove repeated Solve lines, or take one feeder of it."
        ) from None
    except subprocess.CalledProcessError as error:
        cause = error.stderr.decode(errors="replace").strip().rpartition("\n")[2] or f"exit code {error.returncode}"
        where = _place(error.stdout, commands)
        raise InputError(f"{subject}: {where}: OpenDSS crashed ({cause}). Check that it runs in OpenDSS.") from None
    answer = json.loads(last)
    if "error" in answer:
        raise InputError(f"{subject}: {_place(progress, commands)}: {_explained(answer['error'])}")
    refuse_oversize(subject, answer.pop("buses"), 0)
    volts = np.append(_complexes(answer["volts"]), 0)
    return Circuit(**answer | {"volts": volts, "parts": [_part(**part) for part in answer["parts"]]})


@lru_cache(maxsize=4)  # one command may load its scenario several times
def _ask(request: str) -> bytes:
    return subprocess.run(
        [sys.executable, "-P", "-B", str(Path(__file__).with_name("child.py"))],
        input=request.encode(),
        capture_output=True,
        check=True,
        timeout=limits.OPENDSS_S,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each thread's buffer would count towards its memory
    ).stdout


def _explained(error: str) -> str:
    """Quote the cause that OpenDSS gives. It may announce one and then give none."""
    summary, _, cause = (" ".join(part.split())[:400].rstrip(".") for part in error.partition(_CAUSE_FOLLOWS))
    if cause or (summary and _CAUSE_FOLLOWS not in error):
        return f"OpenDSS says: {cause or summary}."
    mend = "Check the impedances, lengths and conductor positions of the elements above it."
    return f"OpenDSS stopped without naming an element{summary and f' ({summary})'}. {mend}"


def _place(progress: bytes, commands: list[Command]) -> str:
    """Say where in the script the child had got to, from the numbers of the commands that it began."""
    places = ["on starting", *(command.where for command in commands), "on solving"]
    return places[min(len(progress.split()), len(places) - 1)]


def _part(siemens: list[float], drawn_kva: list[float], windings: list[dict[str, Any]], **plain: Any) -> Part:
    size = math.isqrt(len(siemens) // 2)
    coils = [Winding(volts=_complexes(each.pop("volts")), **each) for each in windings]
    admittance, drawn = _complexes(siemens).reshape(size, size).T, complex(_complexes(drawn_kva).sum())
    return Part(**plain, siemens=admittance, drawn_kva=drawn, windings=coils)


def _complexes(pairs: list[float]) -> Complexes:
    return np.array(pairs, dtype=float).view(complex)
