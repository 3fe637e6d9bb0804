"""What pandapower's elements mean in a balanced power flow."""

import math

from dcvolt_gym.grid.readers.network import Line, Network, some_of
from dcvolt_gym.grid.readers.pandapower_tables import Element, Tables

_DEMAND_SIGN = {"load": 1, "storage": 1, "sgen": -1, "asymmetric_load": 1, "asymmetric_sgen": -1}
_READ = ("bus", "switch", "line", "trafo", "impedance", "ext_grid", "gen", "shunt", "ward", "motor", "controller")
_NO_BEARING_ON_POWER_FLOW = ("measurement", "protection")
_SWITCH_ANGLE = math.atan2(1, 2)  # runpp splits a switch's z_ohm at R/X = 2


def read_pandapower(tables: Tables, name: str) -> Network:
    network = Network(
        tables.subject, name, tables.settings.positive("sn_mva", default=1), faults=tables.settings.faults
    )
    for bus in tables.elements["bus"]:
        network.add_bus("the bus table", bus.index, in_service=bus.is_on())
    bus_kv = {bus.index: bus.positive("vn_kv") for bus in tables.elements["bus"]}
    opened = _add_switches(network, tables, bus_kv)
    for line in tables.in_service("line"):
        _add_line(network, line, bus_kv, opened)
    for transformer in tables.in_service("trafo"):
        _add_transformer(network, transformer, bus_kv, opened)
    for impedance in tables.in_service("impedance"):
        _add_impedance(network, impedance)
    for table in ("ext_grid", "gen", "shunt", "ward", "motor", *_DEMAND_SIGN):
        for element in tables.in_service(table):
            if network.is_live(element.label, bus_number := element.whole("bus")):
                _add_device(network, element, bus_number, bus_kv[bus_number])
    for controller in tables.in_service("controller"):
        network.approximated["voltage-control"].append(controller.label)
    for table in tables.elements:
        if table not in (*_READ, *_DEMAND_SIGN, *_NO_BEARING_ON_POWER_FLOW) and (others := tables.in_service(table)):
            labels = some_of([element.label for element in others])
            network.faults.append(f"{table} elements are not modelled: {labels}. Take them out of service.")
    return network


def _add_switches(network: Network, tables: Tables, bus_kv: dict[int, float]) -> set[tuple[str, int, int]]:
    """Join the buses of closed bus-to-bus switches, and return the open ends as (table, index, bus)."""
    opened = set()
    for switch in tables.elements.get("switch", []):
        kind, bus, other = str(switch.fields.get("et")), switch.whole("bus"), switch.whole("element")
        if kind not in ("b", "l", "t", "t3"):
            network.faults.append(f"{switch.label}: et is {kind[:40]}. Use 'b', 'l', 't' or 't3'.")
        elif not switch.is_on("closed"):
            opened.add((kind, other, bus))
        elif kind == "b" and network.is_live(switch.label, bus, other):
            size = switch.number("z_ohm", default=0) * network.base_mva / bus_kv[bus] ** 2
            impedance = size * complex(math.cos(_SWITCH_ANGLE), math.sin(_SWITCH_ANGLE))
            network.lines.append(Line(f"{switch.label} ({bus}-{other})", bus, other, impedance))
    return opened


def _live_ends(network: Network, element: Element, ends: tuple[int, int], opened: set[tuple[str, int, int]]) -> int:
    switch_kind = element.table[0]
    return sum(network.is_live(element.label, bus) and (switch_kind, element.index, bus) not in opened for bus in ends)


def _add_line(network: Network, line: Element, bus_kv: dict[int, float], opened: set[tuple[str, int, int]]) -> None:
    start, end = line.whole("from_bus"), line.whole("to_bus")
    label, live_ends = f"{line.label} ({start}-{end})", _live_ends(network, line, (start, end), opened)
    # A cable that is open at one end still draws its charging current through the other.
    if live_ends and (line.number("c_nf_per_km", default=0) or line.number("g_us_per_km", default=0)):
        network.approximated["line-charging"].append(label)
    if live_ends == 2:
        if not math.isclose(bus_kv[start], bus_kv[end], rel_tol=1e-6):
            network.faults.append(f"{label} joins {bus_kv[start]:g} kV to {bus_kv[end]:g} kV. Mend the buses' vn_kv.")
        ohm_per_km = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km"))
        ohm = ohm_per_km * line.number("length_km") / line.positive("parallel", default=1)
        network.lines.append(Line(label, start, end, ohm * network.base_mva / bus_kv[start] ** 2))


def _add_transformer(
    network: Network, transformer: Element, bus_kv: dict[int, float], opened: set[tuple[str, int, int]]
) -> None:
    """At its nominal ratio and without no-load current, a transformer is a series impedance."""
    high, low = transformer.whole("hv_bus"), transformer.whole("lv_bus")
    label, live_ends = f"{transformer.label} ({high}-{low})", _live_ends(network, transformer, (high, low), opened)
    if live_ends and (transformer.number("pfe_kw", default=0) or transformer.number("i0_percent", default=0)):
        network.approximated["magnetising"].append(label)
    if live_ends < 2:
        return
    high_ratio, low_ratio = (
        transformer.positive("vn_hv_kv") / bus_kv[high],
        transformer.positive("vn_lv_kv") / bus_kv[low],
    )
    if _is_tapped(transformer) or not math.isclose(high_ratio, low_ratio, rel_tol=1e-9):
        network.approximated["taps"].append(label)
    size, resistance = transformer.number("vk_percent") / 100, transformer.number("vkr_percent") / 100
    if size < resistance:
        network.faults.append(f"{label}: vkr_percent is above vk_percent, of which it is a part. Mend one.")
    impedance = complex(resistance, math.sqrt(max(size**2 - resistance**2, 0)))
    rating_mva = transformer.positive("sn_mva") * transformer.positive("parallel", default=1)
    impedance *= low_ratio**2 * network.base_mva / rating_mva
    network.lines.append(Line(label, high, low, impedance, transformer.number("shift_degree", default=0)))


def _is_tapped(transformer: Element) -> bool:
    by_table = ("tap_dependency_table", "tap_dependent_impedance")
    return any(transformer.number(name, default=0) for name in by_table) or any(
        transformer.has(f"{tap}_pos") and transformer.number(f"{tap}_pos") != transformer.number(f"{tap}_neutral", 0)
        for tap in ("tap", "tap2")
    )


def _add_impedance(network: Network, element: Element) -> None:
    start, end = element.whole("from_bus"), element.whole("to_bus")
    label = f"{element.label} ({start}-{end})"
    if network.is_live(label, start, end):
        forward = complex(element.number("rft_pu"), element.number("xft_pu"))
        if forward != complex(element.number("rtf_pu"), element.number("xtf_pu")):
            network.faults.append(f"{label} differs by direction, which is not modelled. Make both directions equal.")
        if any(element.number(name, default=0) for name in ("gf_pu", "bf_pu", "gt_pu", "bt_pu")):
            network.approximated["line-charging"].append(label)
        network.lines.append(Line(label, start, end, forward * network.base_mva / element.positive("sn_mva")))


def _add_device(network: Network, device: Element, bus: int, bus_kv: float) -> None:
    if device.table == "ext_grid" or (device.table == "gen" and device.number("slack", default=0)):
        network.add_slack(device.label, bus, device.number("vm_pu"))
        return
    demand_mva, approximation = _demand(device, bus_kv)
    network.demand_mva[bus] += demand_mva * device.number("scaling", default=1)
    if approximation:
        network.approximated[approximation].append(f"{device.label} at bus {bus}")


def _demand(device: Element, bus_kv: float) -> tuple[complex, str | None]:
    """What a device draws at 1 p.u., and the approximation in holding it there."""
    if device.table == "gen":
        return -device.number("p_mw"), "voltage-control"
    if device.table == "motor":
        p_mw = device.number("pn_mech_mw") * device.number("loading_percent") / device.positive("efficiency_percent")
        return complex(p_mw, p_mw * math.tan(math.acos(min(device.positive("cos_phi"), 1)))), None
    if device.table == "ward":
        shunt = complex(device.number("pz_mw"), device.number("qz_mvar"))
        return complex(
            device.number("ps_mw"), device.number("qs_mvar")
        ) + shunt, "voltage-dependence" if shunt else None
    if device.table.startswith("asymmetric"):
        phases = (complex(device.number(f"p_{phase}_mw"), device.number(f"q_{phase}_mvar")) for phase in "abc")
        return _DEMAND_SIGN[device.table] * sum(phases), "unbalance"
    power = complex(device.number("p_mw"), device.number("q_mvar"))
    if device.table == "shunt":
        if device.number("step_dependency_table", default=0):
            device.faults.append(f"{device.label} takes its power from a table, which is not read. Give it q_mvar.")
        power *= device.number("step", default=1) * (bus_kv / device.positive("vn_kv", default=bus_kv)) ** 2
        return power, "voltage-dependence" if power else None
    varies = any(device.number(name, default=0) for name in device.fields if name.startswith(("const_z", "const_i")))
    return _DEMAND_SIGN[device.table] * power, "voltage-dependence" if varies else None
