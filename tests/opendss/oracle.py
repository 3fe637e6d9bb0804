"""OpenDSS itself, reading the original files. It shares no code with the reader."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import shared

from dcvolt_gym import Notice, read_feeder

dss = pytest.importorskip("dss", reason="needs the opendss extra")

OWN = {name: f"{name}.dss" for name in ("delta", "banks", "relays", "limit")} | {"town": "town/master.dss"}
IEEE = {"13": "13Bus/IEEE13Nodeckt.dss", "34": "34Bus/ieee34Mod1.dss", "123": "123Bus/IEEE123Master.dss"}
SMALL = """New Circuit.small basekv=12.47 bus1=s
New Line.a bus1=s bus2=m r1=0.6 x1=0.9 r0=1.2 x0=2.5
New Load.d bus1=m kv=12.47 kw=900 kvar=300
"""


def path_of(name):
    return Path(__file__).parent / "feeders" / OWN[name] if name in OWN else shared("feeders", "ieee", IEEE[name])


def quietly(path, **options):
    with warnings.catch_warnings(action="ignore", category=Notice):
        return read_feeder(path, **options)


@cache
def network_of(name):
    return quietly(path_of(name))


def saved(folder, text, name="master.dss"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


class OpenDSS:
    def __init__(self, path):
        dss.DSS.AllowChangeDir = dss.DSS.AllowEditor = False
        self.engine = dss.DSS.NewContext()
        self.circuit = self.engine.ActiveCircuit
        self.run(f'redirect "{path}"', "set maxiterations=500 maxcontroliter=100", "solve", "set tolerance=1e-7")
        self.circuit.Solution.SolveNoControl()

    def run(self, *commands):
        for command in commands:
            self.engine.Text.Command = command

    def voltages(self, nodes):
        assert self.circuit.Solution.Converged
        by_name = dict(zip(self.circuit.AllNodeNames, self.circuit.AllBusVmagPu, strict=True))
        return np.array([by_name[node] for node in nodes])

    def taps(self):
        """Counted from a ratio of 1. OpenDSS's own TapNumber counts from the middle of the range."""
        taps, unit = [], self.circuit.Transformers
        for relay in self.circuit.RegControls:
            unit.Name, unit.Wdg = relay.Transformer, relay.TapWinding
            taps.append(round((unit.Tap - 1) * unit.NumTaps / (unit.MaxTap - unit.MinTap)))
        return taps

    def element(self, name):
        self.circuit.SetActiveElement(name)
        return self.circuit.ActiveCktElement

    def add_device(self, name, bus, *, delta):
        """A load of constant power at any voltage, on all of a bus's phases or on those named."""
        base, *phases = bus.split(".")
        at = self.circuit.Buses(base)
        phases = phases or [str(node) for node in at.Nodes if node <= 3]
        count = 1 if delta and len(phases) == 2 else len(phases)
        kv = at.kVBase * (3**0.5 if delta or count > 1 else 1)
        self.run(
            f"new load.{name} bus1={base}.{'.'.join(phases)} phases={count} conn={'delta' if delta else 'wye'} kv={kv} "
            "kw=0 kvar=0 model=1 vlowpu=0 vminpu=0 vmaxpu=10 status=fixed"
        )

    def draw(self, name, mva):
        loads = self.circuit.Loads
        loads.Name = name
        loads.kW, loads.kvar = 1000 * mva.real, 1000 * mva.imag
