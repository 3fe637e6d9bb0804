"""MATPOWER cases, as .m and .mat files."""

import math
import re
from pathlib import Path

import numpy as np

from dcvolt_gym.grid.network.model import TapChanger
from dcvolt_gym.grid.readers.matpower.mat_file import matrices_in
from dcvolt_gym.grid.readers.matpower.matlab import Wanted, evaluate
from dcvolt_gym.grid.readers.netlist import LARGEST_NUMBER, SMALLEST_DIVISOR, Line, Netlist, refuse_oversize
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.errors import InputError, raise_faults


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=first)}


# What each idx_ function returns, in its order, which is not always that of the columns.
_BUS_TYPES = _numbered("PQ PV REF NONE")
_CONSTANTS = {
    "idx_bus": _BUS_TYPES
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", first=14)
    | _numbered("ANGMIN ANGMAX", first=12)
    | _numbered("MU_ANGMIN MU_ANGMAX", first=20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", first=22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", first=11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_COLUMNS = {name: number for results in _CONSTANTS.values() for name, number in results.items()}
_COLUMNS_READ = {
    "bus": ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "VM"),
    "gen": ("GEN_BUS", "PG", "QG", "VG", "GEN_STATUS"),
    "branch": ("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "TAP", "SHIFT", "BR_STATUS"),
}
# A case solves without these, so one that is missing or no finite number reads as 0.
_COLUMNS_IF_GIVEN = {"bus": ("VA", "BASE_KV"), "gen": (), "branch": ("RATE_A",)}
_WHOLE_NUMBERS = ("BUS_I", "BUS_TYPE", "GEN_BUS", "F_BUS", "T_BUS")
_NO_BEARING_ON_POWER_FLOW = ("version", "gencost", "areas", "dclinecost")
_OTHER_EQUIPMENT = re.compile(r"dcline|\w+3p|\w+dc|buslink")
_RESULT_NAME = re.compile(r"^[ \t]*+function[ \t\[]++(\w++)[ \t\]]*+=", re.MULTILINE)

Rows = list[list[float]]


def read_matpower(path: Path, text: str, ignore: tuple[str, ...]) -> Netlist:
    prefix = f"{found[1] if (found := _RESULT_NAME.search(text)) else 'mpc'}."
    struct = re.escape(prefix[:-1])
    read = re.compile(rf"{struct}|(?:{struct}\.)?(?:baseMVA|{'|'.join(_COLUMNS_READ)}|{_OTHER_EQUIPMENT.pattern})")
    columns = {
        start + table: [_COLUMNS[name] for name in (*names, *_COLUMNS_IF_GIVEN[table])]
        for table, names in _COLUMNS_READ.items()
        for start in (prefix, "")
    }
    return _read_case(path, evaluate(text, str(path), _CONSTANTS, Wanted(read, columns)), prefix, ignore)


def read_mat_case(path: Path, content: bytes, ignore: tuple[str, ...]) -> Netlist:
    variables = matrices_in(content, str(path))
    cases = [name.removesuffix("baseMVA") for name in variables if name.endswith(".baseMVA")]
    if len(cases) > 1 and "mpc." not in cases:
        names = ", ".join(prefix[:-1] for prefix in cases)
        raise InputError(f"{path} holds several cases: {names}. Save one by itself, or call it mpc.")
    return _read_case(path, variables, cases[0] if len(cases) == 1 else "mpc.", ignore)


def _read_case(path: Path, variables: dict[str, Floats], prefix: str, ignore: tuple[str, ...]) -> Netlist:
    fields = {name.removeprefix(prefix): value for name, value in variables.items() if name.startswith(prefix)}
    case = fields or variables  # format version 1 has bare variables
    if missing := [prefix + name for name in ("baseMVA", "bus", "branch") if name not in case]:
        raise InputError(f"{path} does not set {' or '.join(missing)}. Check that it is a whole MATPOWER case.")
    refuse_oversize(str(path), len(case["bus"]), max(len(case["branch"]), len(case.get("gen", ()))))
    if case["baseMVA"].size != 1 or not SMALLEST_DIVISOR < case["baseMVA"].item() < LARGEST_NUMBER:
        raise InputError(f"{path}: {prefix}baseMVA is not one positive number. Set it to the power base in MVA.")

    netlist = Netlist(str(path), path.name.split(".")[0], case["baseMVA"].item(), ignore)
    buses, generators, branches = (_rows(netlist, name, case.get(name)) for name in ("bus", "gen", "branch"))
    raise_faults(netlist.subject, netlist.faults)
    _add_buses(netlist, buses)
    _add_generators(netlist, buses, generators)
    _add_branches(netlist, branches, {int(row[0]): row[-1] for row in buses})
    for name, value in fields.items():
        if _OTHER_EQUIPMENT.fullmatch(name) and value.size:
            netlist.faults.append(
                f"{prefix}{name} holds DC or three-phase equipment, which is not modelled. Remove it."
            )
        elif name not in ("baseMVA", *_COLUMNS_READ, *_NO_BEARING_ON_POWER_FLOW) and value.size:
            netlist.notices.append(f"{prefix}{name} is no part of a MATPOWER power flow, and is not read.")
    return netlist


def _rows(netlist: Netlist, table: str, matrix: Floats | None) -> Rows:
    """Return a matrix's rows, with only the columns that a power flow needs."""
    if matrix is None or not matrix.size:
        return []
    names = _COLUMNS_READ[table]
    if matrix.shape[1] < _COLUMNS[names[-1]]:
        needed = f"{_COLUMNS[names[-1]]}, up to {names[-1]}"
        netlist.faults.append(f"the {table} table has {matrix.shape[1]} columns. Give it at least {needed}.")
        return []
    values = matrix[:, [_COLUMNS[name] - 1 for name in names]]
    whole = np.isin(names, _WHOLE_NUMBERS)
    for row, column in np.argwhere(~(np.abs(values) < LARGEST_NUMBER) | (whole & (values != np.floor(values)))):
        kind = "whole" if whole[column] else "finite"
        netlist.faults.append(f"{table} row {row + 1}: {names[column]} is {values[row, column]}. Give a {kind} number.")
    for name in _COLUMNS_IF_GIVEN[table]:
        given = matrix[:, _COLUMNS[name] - 1] if matrix.shape[1] >= _COLUMNS[name] else np.zeros(len(matrix))
        values = np.column_stack([values, np.where(np.abs(given) < LARGEST_NUMBER, given, 0.0)])
    return list(values.tolist())


def _add_buses(netlist: Netlist, buses: Rows) -> None:
    for row, (number, kind, p_mw, q_mvar, shunt_mw, shunt_mvar, *_) in enumerate(buses, start=1):
        bus = int(number)
        if kind not in _BUS_TYPES.values():
            netlist.faults.append(f"bus {bus} has type {kind:g}. Use 1 (load), 2 (PV), 3 (slack) or 4 (isolated).")
        netlist.add_bus(f"bus row {row}", bus, in_service=kind != _BUS_TYPES["NONE"])
        if bus in netlist.demand_mva:
            netlist.demand_mva[bus] += complex(p_mw, q_mvar)
            netlist.add_shunt(f"the shunt at bus {bus}", bus, complex(shunt_mw, -shunt_mvar))


def _add_generators(netlist: Netlist, buses: Rows, generators: Rows) -> None:
    kinds = {int(row[0]): row[1] for row in buses}
    for row, (number, p_mw, q_mvar, voltage, status) in enumerate(generators, start=1):
        bus, label = int(number), f"gen row {row}"
        if status <= 0 or not netlist.is_live(label, bus):
            continue
        if kinds[bus] == _BUS_TYPES["REF"]:
            netlist.add_slack(label, bus, voltage)
            continue
        netlist.add_generation(bus, complex(p_mw, q_mvar))
        if kinds[bus] == _BUS_TYPES["PV"]:
            netlist.approximated["voltage-control"].append(f"the generator at bus {bus}")
    for number, kind, *_, voltage, degrees, _ in buses:
        if kind == _BUS_TYPES["REF"] and int(number) in netlist.demand_mva:
            netlist.slack_voltages.setdefault(int(number), voltage)
            netlist.slack_degrees[int(number)] = degrees


def _add_branches(netlist: Netlist, branches: Rows, bus_kv: dict[int, float]) -> None:
    for row, (from_bus, to_bus, r, x, charging, tap, shift, status, rating_mva) in enumerate(branches, start=1):
        start, end = int(from_bus), int(to_bus)
        label = f"branch {row} ({start}-{end})"
        if not (status and netlist.is_live(label, start, end)):
            continue
        rating = rating_mva / netlist.base_mva if rating_mva > 0 else math.inf
        line = Line(label, f"branch {row}", start, end, complex(r, x), shift_degrees=shift, ratings=(rating, rating))
        if charging and netlist.keeps("line-charging", label):
            line = line._replace(shunts=(0.5j * charging, 0.5j * charging))
        if tap not in (0, 1) and netlist.keeps("taps", f"{label} at tap {tap:g}"):
            line = line._replace(turns=(tap, 1.0))
        if tap or shift or 0 != bus_kv[start] != bus_kv[end] != 0:
            line = line._replace(tap_changer=TapChanger((0 if 0 < bus_kv[start] < bus_kv[end] else 1,)))
        netlist.lines.append(line)
