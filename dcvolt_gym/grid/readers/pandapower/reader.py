"""A pandapower network as `runpp` solves it. Its lines and switches are read here."""

import math

import numpy as np

from dcvolt_gym.grid.readers.admittances import open_ended
from dcvolt_gym.grid.readers.netlist import Line, Netlist, Part, some_of
from dcvolt_gym.grid.readers.pandapower.devices import DEVICES, add_devices
from dcvolt_gym.grid.readers.pandapower.tables import Element, Tables
from dcvolt_gym.grid.readers.pandapower.transformers import three_winding, two_winding

_READ = ("bus", "switch", "line", "trafo", "trafo3w", "impedance", "controller", *DEVICES)
_NO_BEARING_ON_POWER_FLOW = ("measurement", "protection")
_TIME_SERIES_FEED = "ConstControl"
_SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "t3"}
_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "trafo3w": ("hv_bus", "mv_bus", "lv_bus")}
_WARMING = 0.004  # of a line's resistance per kelvin above 20 °C, where it has no alpha

_OPTIONS_FOLLOWED = (
    "calculate_voltage_angles consider_line_temperature neglect_open_switch_branches switch_rx_ratio trafo_model "
    "trafo3w_losses voltage_depend_loads"
)
_OPTIONS_OF_THE_SOLVER = (
    "algorithm check_connectivity delta_q init init_va_degree init_vm_pu lightsim2grid max_iteration numba "
    "only_v_results permc_spec recycle tolerance_mva use_umfpack v_debug"
)
_OPTIONS_AS_ASSUMED = {"ac": True, "mode": "pf", "trafo_loading": "current"}  # and False for all others

Opened = set[tuple[str, int, int]]  # each open end, as its switch's et, element and bus


def read_pandapower(tables: Tables, name: str, ignore: tuple[str, ...]) -> Netlist:
    base_mva = tables.settings.positive("sn_mva", default=1)
    netlist = Netlist(tables.subject, name, base_mva, ignore, faults=tables.settings.faults)
    for bus in tables.elements["bus"]:
        netlist.add_bus("the bus table", bus.index, in_service=bus.is_on())
    bus_kv = {bus.index: bus.positive("vn_kv") for bus in tables.elements["bus"]}
    opened = _add_switches(netlist, tables, bus_kv)
    couplers = [(line.start, line.end) for line in netlist.lines if not line.impedance]
    for table, ends in _ENDS.items():
        for element in tables.in_service(table):
            if not any(live := _live_ends(netlist, tables, element, ends, opened)):
                continue
            if table == "trafo3w":
                netlist.parts.extend(three_winding(netlist, tables, element, bus_kv, live))
            elif line := (_line if table == "line" else two_winding)(netlist, tables, element, bus_kv, live):
                if all(live):
                    netlist.lines.append(line)
                else:  # it still draws its charging or no-load current through the other end
                    netlist.parts.append(open_ended(line, live.index(True)))
    for element in tables.in_service("impedance"):
        _add_impedance(netlist, element)
    add_devices(netlist, tables, bus_kv, couplers)
    _name_what_is_left(netlist, tables)
    return netlist


def _name_what_is_left(netlist: Netlist, tables: Tables) -> None:
    for controller in tables.in_service("controller"):
        saved = controller.fields.get("object")
        if (saved.get("_class") if isinstance(saved, dict) else type(saved).__name__) != _TIME_SERIES_FEED:
            netlist.approximated["voltage-control"].append(controller.label)
    for table in tables.elements:
        if table not in (*_READ, *_NO_BEARING_ON_POWER_FLOW) and (others := tables.in_service(table)):
            labels = some_of([element.label for element in others])
            netlist.faults.append(f"{table} elements are not modelled: {labels}. Take them out of service.")
    known, options = f"{_OPTIONS_FOLLOWED} {_OPTIONS_OF_THE_SOLVER}".split(), tables.options
    unknown = [name for name in options.fields if name not in known and options.has(name)]
    if unused := [name for name in unknown if options.text(name) != str(_OPTIONS_AS_ASSUMED.get(name, False))]:
        netlist.notices.append(f"these user_pf_options are not followed, so runpp may differ: {some_of(unused)}.")


def _add_switches(netlist: Netlist, tables: Tables, bus_kv: dict[int, float]) -> Opened:
    """Join the buses of closed bus-to-bus switches, and return the open ends."""
    opened = set()
    angle = math.atan2(1, tables.options.optional("switch_rx_ratio", 2))
    for switch in tables.elements.get("switch", []):
        kind, bus, other = str(switch.fields.get("et")), switch.whole("bus"), switch.whole("element")
        if kind not in ("b", *_SWITCHED.values()):
            netlist.faults.append(f"{switch.label}: et is {kind[:40]}. Use 'b', 'l', 't' or 't3'.")
        elif not switch.is_on("closed"):
            opened.add((kind, other, bus))
        elif kind == "b" and netlist.is_live(switch.label, bus, other):
            label = f"{switch.label} ({bus}-{other})"
            if not math.isclose(bus_kv[bus], bus_kv[other], rel_tol=1e-6):
                joins = f"{label} joins {bus_kv[bus]:g} kV to {bus_kv[other]:g} kV"
                netlist.notices.append(f"{joins}, and so acts as an ideal transformer. Check the buses' vn_kv.")
            size = switch.number("z_ohm", default=0) * netlist.base_mva / bus_kv[bus] ** 2
            impedance = size * complex(math.cos(angle), math.sin(angle))
            rating = _rating(netlist, switch.optional("in_ka", 0) if size else 0, bus_kv[bus])
            netlist.lines.append(Line(label, switch.label, bus, other, impedance, ratings=(rating, rating)))
    return opened


def _live_ends(netlist: Netlist, tables: Tables, element: Element, ends: tuple[str, ...], opened: Opened) -> list[bool]:
    """Return whether each end of an element is connected. None is, where the element draws nothing."""
    buses = [element.whole(end) for end in ends]
    in_service = [netlist.is_live(element.label, bus) for bus in buses]
    closed = [(_SWITCHED[element.table], element.index, bus) not in opened for bus in buses]
    if (
        not all(bus in netlist.demand_mva or bus in netlist.switched_off for bus in buses)
        or (element.table == "trafo" and not all(in_service))
        or (len(ends) == 2 and not all(closed) and tables.options.optional("neglect_open_switch_branches", 0))
    ):
        return [False] * len(ends)
    return [all(both) for both in zip(in_service, closed, strict=True)]


def _line(netlist: Netlist, tables: Tables, line: Element, bus_kv: dict[int, float], live: list[bool]) -> Line | None:
    start, end = line.whole("from_bus"), line.whole("to_bus")
    label, kv = f"{line.label} ({start}-{end})", bus_kv[start]
    susceptance = 2 * math.pi * tables.settings.optional("f_hz", 50) * line.number("c_nf_per_km", default=0) * 1e-9
    siemens_per_km = complex(line.number("g_us_per_km", default=0) * 1e-6, susceptance)
    if not (siemens_per_km and netlist.keeps("line-charging", label)):
        siemens_per_km = 0j
        if not all(live):
            return None
    if all(live) and not math.isclose(kv, bus_kv[end], rel_tol=1e-6):
        netlist.faults.append(f"{label} joins {kv:g} kV to {bus_kv[end]:g} kV. Mend the buses' vn_kv.")
    resistance = line.number("r_ohm_per_km")
    if tables.options.optional("consider_line_temperature", 0):
        alpha = line.optional("alpha", 0 if "alpha" in line.fields else _WARMING)
        resistance *= 1 + alpha * (line.number("temperature_degree_celsius") - 20)
    km, circuits = line.number("length_km"), line.positive("parallel", default=1)
    impedance = complex(resistance, line.number("x_ohm_per_km")) * km / circuits * netlist.base_mva / kv**2
    shunt = siemens_per_km * km * circuits * kv**2 / netlist.base_mva / 2
    rating = _rating(netlist, line.optional("max_i_ka", 0) * line.optional("df", 1) * circuits, kv)
    return Line(label, line.label, start, end, impedance, (shunt, shunt), ratings=(rating, rating))


def _rating(netlist: Netlist, kiloamperes: float, kv: float) -> float:
    return math.sqrt(3) * kiloamperes * kv / netlist.base_mva if kiloamperes > 0 else math.inf


def _add_impedance(netlist: Netlist, element: Element) -> None:
    start, end = element.whole("from_bus"), element.whole("to_bus")
    label = f"{element.label} ({start}-{end})"
    if not netlist.is_live(label, start, end):
        return
    own_mva = element.positive("sn_mva")
    forward, back = (
        complex(element.number(f"r{way}_pu"), element.number(f"x{way}_pu")) * netlist.base_mva / own_mva
        for way in ("ft", "tf")
    )
    near, far = (
        complex(element.number(f"g{at}_pu", 0), element.number(f"b{at}_pu", 0)) * own_mva / netlist.base_mva
        for at in "ft"
    )
    if (near or far) and not netlist.keeps("line-charging", label):
        near = far = 0j
    if forward == back:
        netlist.lines.append(Line(label, element.label, start, end, forward, (near, far)))
    elif forward and back:
        admittance = np.array([[1 / forward + near, -1 / forward], [-1 / back, 1 / back + far]])
        netlist.parts.append(Part(element.label, (start, end), admittance, (0.0, 0.0), (math.inf, math.inf)))
    else:
        netlist.faults.append(f"{label} has an impedance in one direction only. Give it one in both.")
