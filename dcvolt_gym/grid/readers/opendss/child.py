"""The process that holds OpenDSS: commands come in as JSON, and the settled circuit goes out as JSON.

It is run as a script and imports nothing of the package, so that it starts quickly. It puts out the number of each
command as it begins it, so that even a crash has a place, and last the answer, which engine.py describes.
"""

import contextlib
import json
import os
import sys
from typing import Any, TextIO

ITERATIONS = 200  # OpenDSS's own limits stop large feeders short of a solution
CONTROLS_OFF, STATIC_CONTROLS = -1, 0
CONTROLS_HUNT = 485  # OpenDSS's number for that error
HOLDS_VOLTAGE = 3  # a generator's model

_GENERATING = "conn kv model vminpu vmaxpu balanced"
PROPERTIES = {
    "vsource": "basekv pu angle frequency sequence",
    "line": "normamps length units",
    "transformer": "kvs kvas",
    "autotrans": "kvs kvas",
    "load": "conn kv model vminpu vmaxpu vlowpu kw kvar status cvrwatts cvrvars zipv",
    "generator": f"{_GENERATING} kvar",
    "pvsystem": f"{_GENERATING} limitcurrent",
    "storage": f"{_GENERATING} limitcurrent kw kvar",
    "regcontrol": "transformer winding tapwinding vreg band ptratio remoteptratio ctprim r x bus delay tapdelay "
    "maxtapchange ptphase reversible cogen inversetime vlimit ldc_z",
}
BRANCHES = ("vsource", "line", "transformer", "autotrans", "capacitor", "reactor", "fault")


class Engine:
    def __init__(self, source_voltage: float | None) -> None:
        from dss import DSS, DSSException

        DSS.AllowDOScmd = DSS.AllowEditor = DSS.AllowForms = DSS.AllowChangeDir = False
        self.dss, self.circuit, self.error = DSS, DSS.ActiveCircuit, DSSException
        self.source_voltage = source_voltage
        self.held_generators: list[str] = []
        self.controls_settle = True

    def answer(self, commands: list[str], most_buses: int, progress: TextIO) -> dict[str, Any]:
        try:
            for at, command in enumerate([*commands, "solve"]):
                print(at, file=progress, flush=True)
                if command == "solve":
                    self.solve()
                else:
                    self.dss.Text.Command = command
                if command == "clear":
                    self.held_generators.clear()
            return {"buses": self.circuit.NumBuses} if self.circuit.NumBuses > most_buses else self.describe()
        except self.error as error:
            return {"error": str(error.args[-1])}

    def solve(self) -> None:
        solution = self.circuit.Solution
        solution.MaxIterations = max(solution.MaxIterations, ITERATIONS)
        solution.MaxControlIterations = max(solution.MaxControlIterations, ITERATIONS)
        if solution.ControlMode != CONTROLS_OFF:
            solution.ControlMode = STATIC_CONTROLS
        for generator in self.circuit.Generators:
            if generator.Model == HOLDS_VOLTAGE:
                generator.Model = 1
                self.held_generators.append(f"generator.{generator.Name}")
        if self.source_voltage:
            self.dss.Text.Command = f"batchedit vsource..* pu={self.source_voltage!r}"
        self.controls_settle = True
        try:
            solution.Solve()
        except self.error as error:
            if error.args[0] != CONTROLS_HUNT:
                raise
            self.controls_settle = False

    def describe(self) -> dict[str, Any]:
        circuit, solution = self.circuit, self.circuit.Solution
        converged, controls_act = solution.Converged, solution.ControlMode != CONTROLS_OFF
        # The controls have settled at the file's own tolerance. The voltages are wanted more exactly than that.
        solution.Tolerance = 1e-7
        solution.SolveNoControl()
        # OpenDSS gives one list in upper case and one in lower, and not every letter survives the way back.
        spelling = {spelled(name): name for spelled in (str.casefold, str.lower) for name in circuit.AllNodeNames}
        return {
            "buses": circuit.NumBuses,
            "name": circuit.Name,
            "converged": converged,
            "controls_act": controls_act,
            "controls_settle": self.controls_settle,
            "held_generators": self.held_generators,
            "options": {name: self.option(name) for name in ("loadmult", "loadmodel", "cktmodel", "frequency")},
            "nodes": [spelling.get(name.lower()) or spelling[name.casefold()] for name in circuit.YNodeOrder],
            "file_order": circuit.AllNodeNames,
            "volts": circuit.YNodeVarray.tolist(),
            "base_kv": {bus.Name: bus.kVBase for bus in circuit.ActiveBus},
            "parts": [part for name in circuit.AllElementNames if (part := self.part(name))],
        }

    def option(self, name: str) -> str:
        self.dss.Text.Command = f"get {name}"
        return str(self.dss.Text.Result).lower()

    def part(self, full_name: str) -> dict[str, Any] | None:
        circuit, element = self.circuit, self.circuit.ActiveCktElement
        circuit.SetActiveElement(full_name)
        if not element.Enabled:
            return None
        kind, name = full_name.partition(".")[0].lower(), full_name.partition(".")[2]
        settings = {each: element.Properties(each).Val.lower() for each in PROPERTIES.get(kind, "").split()}
        part = {"kind": kind, "name": full_name.lower(), "phases": element.NumPhases, "settings": settings}
        part |= {"nodes": [], "conductors": 0, "siemens": [], "drawn_kva": [], "windings": []}
        if kind in PROPERTIES or kind in BRANCHES:
            part |= {"nodes": (element.NodeRef - 1).tolist(), "conductors": element.NumConductors}
        if kind in BRANCHES:
            part["siemens"] = element.Yprim.tolist()
        elif kind in ("load", "generator", "pvsystem", "storage"):
            part["drawn_kva"] = element.TotalPowers.tolist()
        if kind in ("generator", "pvsystem"):
            unit = circuit.Generators if kind == "generator" else circuit.PVSystems
            unit.Name = name
            settings |= {"present_kw": repr(unit.kW), "present_kvar": repr(unit.kvar)}
        elif kind == "transformer":
            circuit.Transformers.Name = name
            part["windings"] = [self.winding(number + 1) for number in range(circuit.Transformers.NumWindings)]
        return part

    def winding(self, number: int) -> dict[str, Any]:
        unit = self.circuit.Transformers
        unit.Wdg = number
        return {
            "delta": unit.IsDelta,
            "tap": unit.Tap,
            "lowest": unit.MinTap,
            "highest": unit.MaxTap,
            "steps": unit.NumTaps,
            "neutral_ohms": [unit.Rneut, unit.Xneut],
            "volts": unit.WdgVoltages.tolist(),
        }


def restrict(memory: int) -> None:
    """Set limits where the system has them: no file can grow, not even a crash's dump, and memory is capped."""
    if sys.platform != "win32":
        import resource

        for kind, most in ((resource.RLIMIT_FSIZE, 0), (resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, memory)):
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(kind, (most, most))


def main() -> None:
    request = json.load(sys.stdin)
    with os.fdopen(os.dup(1), "w") as answer:
        os.dup2(2, 1)  # OpenDSS prints some of its messages
        engine = Engine(request["source_voltage"])
        restrict(request["memory"])
        answer.write(json.dumps(engine.answer(request["commands"], request["most_buses"], answer)))


if __name__ == "__main__":
    main()
