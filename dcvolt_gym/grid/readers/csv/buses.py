"""Reads the buses, loads and slack bus from the rows of a bus table."""

import math
import re
from collections import Counter, defaultdict

import numpy as np

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.network.model import Quadratic, smooth_curve
from dcvolt_gym.grid.readers.csv.columns import PER_UNIT
from dcvolt_gym.grid.readers.csv.table import Column, Record, Table, squeeze
from dcvolt_gym.grid.readers.netlist import Netlist, some_of
from dcvolt_gym.grid.readers.options import FeederOptions

_BUS_NUMBER = re.compile(r"([-+]?[0-9]{1,18})(?:[.,]00?)?")
_SLACK_TYPES = ("3", "slack", "slackbus", "ref", "reference", "swing", "source", "substation", "extgrid", "grid")
_PV_TYPES = ("2", "pv")
_PLAIN_TYPES = ("", "1", "pq", "load", "pqbus", "loadbus", "bus", "node", "junction", "b", "n")
_ROUNDING = 0.02  # of a power factor, or of a load's size: columns that differ by less agree
_POWERS = ("p", "q", "s", "p_generated", "q_generated", "capacitor")


def bus_named(cell: str) -> Bus:
    number = _BUS_NUMBER.fullmatch(cell)
    return int(number[1]) if number else cell


def add_buses(netlist: Netlist, buses: Table) -> None:
    other_types, loaded = defaultdict(list), []
    for row in filter(_is_bus, buses.rows):
        bus, kind = bus_named(row.text("bus")), squeeze(str(bus_named(row.text("type"))))
        netlist.add_bus(row.place, bus, in_service=row.flag("in_service", default=True) and kind != "4")
        if bus not in netlist.demand_mva:
            continue
        loaded.append(row)
        if kind in _SLACK_TYPES or row.flag("slack", default=False):
            _set_slack(netlist, row, bus)
        elif kind not in (*_PLAIN_TYPES, *_PV_TYPES) and any(row.number_if_any(role) for role in ("p", "q", "s")):
            other_types[row.text("type")[:40]].append(bus)
        if kind in _PV_TYPES:
            netlist.approximated["voltage-control"].append(f"bus {bus}")
    _add_powers(netlist, buses, loaded)
    if other_types:
        types = some_of([f"'{kind}' at bus {some_of(listed, 3)}" for kind, listed in other_types.items()])
        mend = "Give generation as a negative load, or under pg_kw"
        netlist.notices.append(f"these types are not known, so their power is read as a load: {types}. {mend}.")


def add_loads(netlist: Netlist, loads: Table) -> None:
    """Add the rows of a table of loads to the buses that they name. Those at one bus add up."""
    by_any_case, rows = {str(bus).lower(): bus for bus in (*netlist.switched_off, *netlist.demand_mva)}, []
    for row in filter(_is_bus, loads.rows):
        bus = bus_named(row.text("bus"))
        bus = bus if bus in netlist.demand_mva else by_any_case.get(str(bus).lower(), bus)
        if row.flag("in_service", default=True) and netlist.is_live(row.place, bus):
            row.cells[loads.columns["bus"].at] = str(bus)
            rows.append(row)
    if not loads.rows:
        netlist.faults.append(f"{loads.name} lists no load. Check that it is the right file.")
    _add_powers(netlist, loads, rows)


def add_carried_loads(netlist: Netlist, table: Table, receiving: Column) -> None:
    """Add the loads in a line table. Several lines may end at one bus, but only one of them may carry its load."""
    whose = table.columns.setdefault("bus", receiving)
    netlist.notices.append(f"each row of {table.name} is a line, and the load of the bus under '{whose.name}'.")
    rows = [row for row in table.rows if any(row.number(role, default=0) for role in _POWERS)]
    rows = list(filter(_is_bus, rows))
    for row in rows:
        netlist.add_bus(row.place, bus_named(row.text("bus")))
    _add_powers(netlist, table, rows)


def _is_bus(row: Record) -> bool:
    if not row.text("bus"):
        row.refuse("bus", "a number or a name")
    return bool(row.text("bus"))


def _set_slack(netlist: Netlist, row: Record, bus: Bus) -> None:
    netlist.slack_voltages[bus] = row.number("voltage", default=1)
    netlist.slack_degrees[bus] = row.number_if_any("angle") or 0.0


def _add_powers(netlist: Netlist, buses: Table, rows: list[Record]) -> None:
    at_odds: dict[str, list[Bus]] = defaultdict(list)
    mixes: dict[Bus, list[tuple[complex, Quadratic]]] = defaultdict(list)
    for row in rows:
        bus = bus_named(row.text("bus"))
        p, q, _, p_generated, q_generated, capacitor, shunt = (
            row.number(role, default=0) * (netlist.base_mva if buses.unit(role) == PER_UNIT else 1)
            for role in (*_POWERS, "shunt")
        )
        load = _load(row, p, q)
        for role in _disagreeing(row, load):
            at_odds[role].append(bus)
        netlist.demand_mva[bus] += load
        netlist.add_generation(bus, complex(p_generated, q_generated))
        netlist.add_shunt(f"the {'shunt' if shunt else 'capacitor'} at bus {bus}", bus, complex(shunt, -capacitor))
        current, impedance = (row.number(role, 0) for role in ("constant_current", "constant_impedance"))
        if load:
            mixes[bus].append((load, (1 - current - impedance, current, impedance)))
    for bus, mix in mixes.items():
        if any(any(shares[1:]) for _, shares in mix) and netlist.keeps("voltage-dependence", f"the load at bus {bus}"):
            powers, shares = map(np.array, zip(*mix, strict=True))
            weights = (part / part.sum() if part.sum() else None for part in (powers.real, powers.imag))
            netlist.curves[bus] = smooth_curve(*(tuple(np.average(shares, 0, each).tolist()) for each in weights))
    for role, listed in at_odds.items():
        used = " and ".join(f"'{buses.columns[each].name}'" for each in "pqs" if each in buses.columns and each != role)
        message = f"'{buses.columns[role].name}' disagrees with {used} at bus {some_of(listed)}"
        netlist.notices.append(f"{message}, and is not used there. Delete the column that is wrong.")


def _load(row: Record, p: float, q: float) -> complex:
    """Work out a load from the first two that its row has of P, Q, S and the power factor, which is taken to lag."""
    has_p, has_q = (bool(row.text(role)) for role in ("p", "q"))
    s = row.number("s", default=0)
    if (has_p and has_q) or not (p or s):
        return complex(p, q)
    if "power_factor" in row.table.columns and not has_q and (not (p and s) or row.text("power_factor")):
        factor = row.positive("power_factor")
        angle = math.acos(factor if factor <= 1 else row.refuse("power_factor", "at most 1"))
        p = p if has_p else s * math.cos(angle)
        return complex(p, p * math.tan(angle))
    if not s:
        return complex(p, q)
    if not (has_p or has_q) or abs(s) < abs(p or q):
        row.refuse("s", "a P or a Q that is no larger, or a power factor")
        return 0j
    other = math.sqrt(s**2 - (p or q) ** 2)
    return complex(p, other) if has_p else complex(math.copysign(other, s), q)


def _disagreeing(row: Record, load: complex) -> list[str]:
    size, factor = row.number_if_any("s"), row.number_if_any("power_factor")
    wrong = ["s"] if size and not math.isclose(abs(size), abs(load), rel_tol=_ROUNDING) else []
    if factor and load and abs(abs(factor) - abs(load.real) / abs(load)) > _ROUNDING / 2:
        wrong.append("power_factor")
    return wrong


def add_unlisted_buses(netlist: Netlist, ends: list[tuple[Bus, Bus]], options: FeederOptions) -> None:
    """A table of loads leaves out the buses that have none. In a table of all buses, a missing one is a slip.

    So if it lists one bus with no load, such as the substation, it may leave out only buses where lines meet. If it
    lists more, it may leave out none.
    """
    known = {str(bus).lower(): bus for bus in (*netlist.switched_off, *netlist.demand_mva)}
    shunted = {part.buses[0] for part in netlist.parts}
    unloaded = sum(not (demand or bus in shunted) for bus, demand in netlist.demand_mva.items())
    named = [known.setdefault(str(bus).lower(), bus) for pair in ends for bus in pair]
    unlisted = [
        bus
        for bus, lines in Counter(named).items()
        if bus not in netlist.demand_mva
        and bus not in netlist.switched_off
        and (not unloaded or (unloaded == 1 and (lines > 1 or str(bus) == str(options.slack_bus))))
    ]
    if unlisted:
        netlist.notices.append(f"these buses are named only by lines, and have no load: {some_of(unlisted)}.")
        demand = netlist.demand_mva | dict.fromkeys(unlisted, 0j)
        netlist.demand_mva = {bus: demand[bus] for bus in (*named, *demand) if bus in demand}


def find_substation(netlist: Netlist, buses: Table, options: FeederOptions) -> None:
    """Where no bus is marked as the slack, take the one that most clues point to, if at least two do."""
    if options.slack_bus is not None:
        substation = bus_named(str(options.slack_bus))
    else:
        fed = {line.end for line in netlist.lines}
        roots = {line.start for line in netlist.lines} - fed
        numbers = [bus for bus in netlist.demand_mva if isinstance(bus, int)]
        lowest = [min(numbers)] if len(numbers) == len(netlist.demand_mva) else []
        clues = Counter([next(iter(netlist.demand_mva)), *lowest, *(roots if len(roots) == 1 else ())])
        clues.update([bus for bus in clues if not netlist.demand_mva[bus]])
        (substation, most), *others = clues.most_common()
        if most < 2 or (others and others[0][1] == most):
            return
        netlist.notices.append(f"bus {substation} is taken as the substation. If it is not, set slack_bus.")
    if substation in netlist.demand_mva:
        netlist.slack_voltages[substation] = 1.0
        for row in buses.rows:
            if bus_named(row.text("bus")) == substation:
                _set_slack(netlist, row, substation)
