"""What the rows of a bus table mean."""

import math
import re
from collections import Counter, defaultdict

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.network.model import smooth_curve
from dcvolt_gym.grid.readers.csv.columns import PER_UNIT
from dcvolt_gym.grid.readers.csv.table import Column, Sheet, squeeze
from dcvolt_gym.grid.readers.listing import Listing, some_of
from dcvolt_gym.grid.readers.options import FeederOptions
from dcvolt_gym.support.table import Row

_BUS_NUMBER = re.compile(r"([-+]?[0-9]{1,18})(?:[.,]00?)?")
_SLACK_TYPES = ("3", "slack", "slackbus", "ref", "reference", "swing", "source", "substation", "extgrid", "grid")
_PV_TYPES = ("2", "pv")
_PLAIN_TYPES = ("", "1", "pq", "load", "pqbus", "loadbus", "bus", "node", "junction", "b", "n")
_ROUNDING = 0.02  # of a power factor, or of a load's size: columns that differ by less agree
_POWERS = ("p", "q", "s", "p_generated", "q_generated", "capacitor")


def bus_named(cell: str) -> Bus:
    number = _BUS_NUMBER.fullmatch(cell)
    return int(number[1]) if number else cell


def add_buses(listing: Listing, buses: Sheet) -> None:
    other_types, loaded = defaultdict(list), []
    for row in buses.rows:
        bus, kind = bus_named(buses.text(row, "bus")), squeeze(str(bus_named(buses.text(row, "type"))))
        if not _is_bus(buses, row):
            continue
        listing.add_bus(buses.place(row), bus, in_service=buses.flag(row, "in_service", default=True) and kind != "4")
        if bus not in listing.demand_mva:
            continue
        loaded.append(row)
        if kind in _SLACK_TYPES or buses.flag(row, "slack", default=False):
            _hold(listing, buses, row, bus)
        elif kind not in (*_PLAIN_TYPES, *_PV_TYPES) and any(
            buses.number_if_any(row, role) for role in ("p", "q", "s")
        ):
            other_types[buses.text(row, "type")[:40]].append(bus)
        if kind in _PV_TYPES:
            listing.approximated["voltage-control"].append(f"bus {bus}")
    _add_powers(listing, buses, loaded)
    if other_types:
        types = some_of([f"'{kind}' at bus {some_of(listed, 3)}" for kind, listed in other_types.items()])
        mend = "Give generation as a negative load, or under pg_kw"
        listing.notices.append(f"these types are not known, so their power is read as a load: {types}. {mend}.")


def add_carried_loads(listing: Listing, table: Sheet, receiving: Column) -> None:
    """The loads in a line table. Several lines may end at one bus, but only one of them may carry its load."""
    whose = table.columns.setdefault("bus", receiving)
    listing.notices.append(f"each row of {table.name} is a line, and the load of the bus under '{whose.name}'.")
    rows = [row for row in table.rows if any(table.number(row, role, default=0) for role in _POWERS)]
    rows = [row for row in rows if _is_bus(table, row)]
    for row in rows:
        listing.add_bus(table.place(row), bus_named(table.text(row, "bus")))
    _add_powers(listing, table, rows)


def _is_bus(buses: Sheet, row: Row) -> bool:
    if not buses.text(row, "bus"):
        buses.refuse(row, "bus", "a number or a name")
    return bool(buses.text(row, "bus"))


def _hold(listing: Listing, buses: Sheet, row: Row, bus: Bus) -> None:
    listing.slack_voltages[bus] = buses.number(row, "voltage", default=1)
    listing.slack_degrees[bus] = buses.number_if_any(row, "angle") or 0.0


def _add_powers(listing: Listing, buses: Sheet, rows: list[Row]) -> None:
    at_odds: dict[str, list[Bus]] = defaultdict(list)
    for row in rows:
        bus = bus_named(buses.text(row, "bus"))
        p, q, _, p_generated, q_generated, capacitor, shunt = (
            buses.number(row, role, default=0) * (listing.base_mva if buses.unit(role) == PER_UNIT else 1)
            for role in (*_POWERS, "shunt")
        )
        load = _load(buses, row, p, q)
        for role in _disagreeing(buses, row, load):
            at_odds[role].append(bus)
        listing.demand_mva[bus] = load
        listing.add_generation(bus, complex(p_generated, q_generated))
        listing.add_shunt(f"the {'shunt' if shunt else 'capacitor'} at bus {bus}", bus, complex(shunt, -capacitor))
        current, impedance = (buses.number(row, role, 0) for role in ("constant_current", "constant_impedance"))
        if load and (current or impedance) and listing.keeps("voltage-dependence", f"the load at bus {bus}"):
            shares = (1 - current - impedance, current, impedance)
            listing.curves[bus] = smooth_curve(shares, shares)
    for role, listed in at_odds.items():
        used = " and ".join(
            f"'{buses.columns[each].name}'" for each in ("p", "q", "s") if each in buses.columns and each != role
        )
        finding = f"'{buses.columns[role].name}' disagrees with {used} at bus {some_of(listed)}"
        listing.notices.append(f"{finding}, and is not used there. Delete the column that is wrong.")


def _load(buses: Sheet, row: Row, p: float, q: float) -> complex:
    """From the first two that the row has of P, Q, S and the power factor, which is taken to lag."""
    has_p, has_q = (bool(buses.text(row, role)) for role in ("p", "q"))
    s = buses.number(row, "s", default=0)
    if (has_p and has_q) or not (p or s):
        return complex(p, q)
    if "power_factor" in buses.columns and not has_q and (not (p and s) or buses.text(row, "power_factor")):
        factor = buses.positive(row, "power_factor")
        angle = math.acos(factor if factor <= 1 else buses.refuse(row, "power_factor", "at most 1"))
        p = p if has_p else s * math.cos(angle)
        return complex(p, p * math.tan(angle))
    if not s:
        return complex(p, q)
    if not (has_p or has_q) or abs(s) < abs(p or q):
        buses.refuse(row, "s", "a P or a Q that is no larger, or a power factor")
        return 0j
    other = math.sqrt(s**2 - (p or q) ** 2)
    return complex(p, other) if has_p else complex(math.copysign(other, s), q)


def _disagreeing(buses: Sheet, row: Row, load: complex) -> list[str]:
    size, factor = buses.number_if_any(row, "s"), buses.number_if_any(row, "power_factor")
    wrong = ["s"] if size and not math.isclose(abs(size), abs(load), rel_tol=_ROUNDING) else []
    if factor and load and abs(abs(factor) - abs(load.real) / abs(load)) > _ROUNDING / 2:
        wrong.append("power_factor")
    return wrong


def add_unlisted_buses(listing: Listing, ends: list[tuple[Bus, Bus]], options: FeederOptions) -> None:
    """A table of loads leaves out the buses that have none. In a table of all buses, a missing one is a slip.

    So if it lists one bus with no load, such as the substation, it may leave out only buses where lines meet. If it
    lists more, it may leave out none.
    """
    known = {str(bus).lower(): bus for bus in (*listing.switched_off, *listing.demand_mva)}
    shunted = {part.buses[0] for part in listing.parts}
    unloaded = sum(not (demand or bus in shunted) for bus, demand in listing.demand_mva.items())
    named = [known.setdefault(str(bus).lower(), bus) for pair in ends for bus in pair]
    unlisted = [
        bus
        for bus, lines in Counter(named).items()
        if bus not in listing.demand_mva
        and bus not in listing.switched_off
        and (not unloaded or (unloaded == 1 and (lines > 1 or str(bus) == str(options.slack_bus))))
    ]
    if unlisted:
        listing.notices.append(f"these buses are named only by lines, and have no load: {some_of(unlisted)}.")
        demand = listing.demand_mva | dict.fromkeys(unlisted, 0j)
        listing.demand_mva = {bus: demand[bus] for bus in (*named, *demand) if bus in demand}


def find_substation(listing: Listing, buses: Sheet, options: FeederOptions) -> None:
    """Where no bus is marked, one that at least two clues point to, and more than to any other."""
    if options.slack_bus is not None:
        substation = bus_named(str(options.slack_bus))
    else:
        fed = {line.end for line in listing.lines}
        roots = {line.start for line in listing.lines} - fed
        numbers = [bus for bus in listing.demand_mva if isinstance(bus, int)]
        lowest = [min(numbers)] if len(numbers) == len(listing.demand_mva) else []
        clues = Counter([next(iter(listing.demand_mva)), *lowest, *(roots if len(roots) == 1 else ())])
        clues.update([bus for bus in clues if not listing.demand_mva[bus]])
        (substation, most), *others = clues.most_common()
        if most < 2 or (others and others[0][1] == most):
            return
        listing.notices.append(f"bus {substation} is taken as the substation. If it is not, set slack_bus.")
    if substation in listing.demand_mva:
        listing.slack_voltages[substation] = 1.0
        for row in buses.rows:
            if bus_named(buses.text(row, "bus")) == substation:
                _hold(listing, buses, row, substation)
