"""Reads the pandapower elements that stand at one bus: substations, loads, generators and shunts."""

import math
from collections import defaultdict

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.network.model import smooth_curve
from dcvolt_gym.grid.readers.disjoint_sets import DisjointSets
from dcvolt_gym.grid.readers.netlist import Netlist, some_of
from dcvolt_gym.grid.readers.pandapower.tables import Element, Tables

DEVICES = (
    *("ext_grid", "gen", "shunt", "ward", "motor"),
    *("load", "storage", "sgen", "asymmetric_load", "asymmetric_sgen"),
)

Shares = tuple[float, ...]  # of constant current and constant impedance, in P and then in Q
_CONSTANT_POWER = (0.0, 0.0, 0.0, 0.0)


def add_devices(netlist: Netlist, tables: Tables, bus_kv: dict[int, float], couplers: list[tuple[Bus, Bus]]) -> None:
    shares: dict[Bus, list[Shares]] = defaultdict(list)
    for table in DEVICES:
        for device in tables.in_service(table):
            if netlist.is_live(device.label, bus := device.whole("bus")):
                _add_device(netlist, tables, device, bus, bus_kv[bus])
                if table not in ("ext_grid", "shunt"):
                    shares[bus].append(_zip_shares(netlist, tables, device, f"{device.label} at bus {bus}"))
    if any(any(own) for listed in shares.values() for own in listed):
        _add_curves(netlist, tables, shares, DisjointSets(couplers))


def _add_device(netlist: Netlist, tables: Tables, device: Element, bus: int, kv: float) -> None:
    label = f"{device.label} at bus {bus}"
    if device.table == "ext_grid" or (device.table == "gen" and device.number("slack", default=0)):
        angles = device.table == "ext_grid" and tables.options.optional("calculate_voltage_angles", 1)
        netlist.add_slack(device.label, bus, device.number("vm_pu"), device.optional("va_degree", 0) if angles else 0)
    elif device.table == "shunt":
        netlist.add_shunt(label, bus, _shunt_power(tables, device) * (kv / device.positive("vn_kv", default=kv)) ** 2)
    elif device.table == "ward":
        netlist.demand_mva[bus] += complex(device.number("ps_mw"), device.number("qs_mvar"))
        netlist.add_shunt(label, bus, complex(device.number("pz_mw"), device.number("qz_mvar")))
    else:
        power = _power(device) * device.number("scaling", default=1)
        if device.table.endswith("gen"):
            netlist.add_generation(bus, power)
        elif device.table == "storage":
            netlist.add_generation(bus, -power)
        else:
            netlist.demand_mva[bus] += power
        if device.table == "gen":
            netlist.approximated["voltage-control"].append(label)
        elif device.table.startswith("asymmetric"):
            netlist.approximated["unbalance"].append(label)


def _power(device: Element) -> complex:
    if device.table == "gen":
        return complex(device.number("p_mw"))
    if device.table == "motor":
        p_mw = device.number("pn_mech_mw") * device.number("loading_percent") / device.positive("efficiency_percent")
        return complex(p_mw, p_mw * math.tan(math.acos(min(device.positive("cos_phi"), 1))))
    if device.table.startswith("asymmetric"):
        return sum(complex(device.number(f"p_{phase}_mw"), device.number(f"q_{phase}_mvar")) for phase in "abc")
    return complex(device.number("p_mw"), device.number("q_mvar"))


def _shunt_power(tables: Tables, shunt: Element) -> complex:
    if not shunt.number("step_dependency_table", default=0):
        return _power(shunt) * shunt.number("step", default=1)
    row = tables.characteristic(shunt, "shunt_characteristic_table", "step")
    return complex(row.number("p_mw", default=0), row.number("q_mvar", default=0)) if row else 0j


def _zip_shares(netlist: Netlist, tables: Tables, device: Element, label: str) -> Shares:
    """Return a load's ZIP shares, and none for other devices. Before pandapower 3.1, P and Q had the same ones."""
    if device.table != "load":
        return ()
    shares = tuple(
        device.number(f"const_{kind}_{power}_percent", device.number(f"const_{kind}_percent", 0)) / 100
        for power in "pq"
        for kind in "iz"
    )
    applies = any(shares) and tables.options.optional("voltage_depend_loads", 1)
    return shares if applies and netlist.keeps("voltage-dependence", label) else _CONSTANT_POWER


def _add_curves(netlist: Netlist, tables: Tables, shares: dict[Bus, list[Shares]], busbars: DisjointSets) -> None:
    """runpp takes the plain mean of the shares of a bus's loads, and applies it to all the power there.

    Of coupled buses, the one that it meets last sets the shares for all. It meets them in the order of a set.
    """
    means: dict[Bus, Shares] = {}
    for loaded in {int(load.optional("bus", -1)) for load in tables.elements["load"]}:
        if listed := [own for own in shares.get(loaded, ()) if own]:
            means[busbars.root(loaded)] = tuple(sum(share) / len(listed) for share in zip(*listed, strict=True))
    blended = []
    for bus, listed in shares.items():
        mean = means.get(busbars.root(bus), _CONSTANT_POWER)
        if any(mean):
            netlist.curves[bus] = smooth_curve(*((1 - i - z, i, z) for i, z in (mean[:2], mean[2:])))
        if any(math.dist(own or _CONSTANT_POWER, mean) > 1e-12 for own in listed):
            blended.append(bus)
    if blended:
        rule = "as in runpp, one mean of the const_z and const_i shares applies to all loads and generators"
        netlist.notices.append(f"{rule} at each of these buses: {some_of(blended)}.")
