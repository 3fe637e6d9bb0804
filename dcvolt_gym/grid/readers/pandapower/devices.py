"""What pandapower connects to one bus: substations, loads, generators and shunts."""

import math
from collections import defaultdict

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.network.model import Quadratic, smooth_curve
from dcvolt_gym.grid.readers.groups import Groups
from dcvolt_gym.grid.readers.listing import Listing, some_of
from dcvolt_gym.grid.readers.pandapower.tables import Element, Tables

DEVICES = (
    *("ext_grid", "gen", "shunt", "ward", "motor"),
    *("load", "storage", "sgen", "asymmetric_load", "asymmetric_sgen"),
)

Shares = tuple[float, ...]  # of constant current and constant impedance, in P and then in Q
_CONSTANT_POWER = (0.0, 0.0, 0.0, 0.0)


def add_devices(listing: Listing, tables: Tables, bus_kv: dict[int, float], couplers: list[tuple[Bus, Bus]]) -> None:
    shares: dict[Bus, list[Shares]] = defaultdict(list)
    for table in DEVICES:
        for device in tables.in_service(table):
            if listing.is_live(device.label, bus := device.whole("bus")):
                _add_device(listing, tables, device, bus, bus_kv[bus])
                if table not in ("ext_grid", "shunt"):
                    shares[bus].append(_shares(listing, tables, device, bus))
    if any(any(own) for listed in shares.values() for own in listed):
        _add_curves(listing, tables, shares, Groups(couplers))


def _add_device(listing: Listing, tables: Tables, device: Element, bus: int, kv: float) -> None:
    label = f"{device.label} at bus {bus}"
    if device.table == "ext_grid" or (device.table == "gen" and device.number("slack", default=0)):
        angles = device.table == "ext_grid" and tables.options.optional("calculate_voltage_angles", 1)
        listing.add_slack(device.label, bus, device.number("vm_pu"), device.optional("va_degree", 0) if angles else 0)
    elif device.table == "shunt":
        listing.add_shunt(label, bus, _shunt_power(tables, device) * (kv / device.positive("vn_kv", default=kv)) ** 2)
    elif device.table == "ward":
        listing.demand_mva[bus] += complex(device.number("ps_mw"), device.number("qs_mvar"))
        listing.add_shunt(label, bus, complex(device.number("pz_mw"), device.number("qz_mvar")))
    else:
        power = _power(device) * device.number("scaling", default=1)
        if device.table.endswith("gen"):
            listing.add_generation(bus, power)
        elif device.table == "storage":
            listing.add_generation(bus, -power)
        else:
            listing.demand_mva[bus] += power
        if device.table == "gen":
            listing.approximated["voltage-control"].append(label)
        elif device.table.startswith("asymmetric"):
            listing.approximated["unbalance"].append(label)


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


def _shares(listing: Listing, tables: Tables, device: Element, bus: int) -> Shares:
    """Empty for all but a load. Before pandapower 3.1, a load had one pair of shares for both P and Q."""
    if device.table != "load":
        return ()
    shares = tuple(
        device.number(f"const_{kind}_{power}_percent", device.number(f"const_{kind}_percent", 0)) / 100
        for power in "pq"
        for kind in "iz"
    )
    applies = any(shares) and tables.options.optional("voltage_depend_loads", 1)
    return (
        shares if applies and listing.keeps("voltage-dependence", f"{device.label} at bus {bus}") else _CONSTANT_POWER
    )


def _add_curves(listing: Listing, tables: Tables, shares: dict[Bus, list[Shares]], busbars: Groups) -> None:
    """runpp takes the plain mean of the shares of a bus's loads, and applies it to all the power there.

    Of coupled buses, the one that it meets last sets the shares for all. It meets them in the order of a set.
    """
    means: dict[Bus, Shares] = {}
    for loaded in {int(load.optional("bus", -1)) for load in tables.elements["load"]}:
        if listed := [own for own in shares.get(loaded, ()) if own]:
            means[busbars.leader(loaded)] = tuple(sum(share) / len(listed) for share in zip(*listed, strict=True))
    blended = []
    for bus, listed in shares.items():
        mean = means.get(busbars.leader(bus), _CONSTANT_POWER)
        if any(mean):
            listing.curves[bus] = smooth_curve(_quadratic(*mean[:2]), _quadratic(*mean[2:]))
        if any(math.dist(own or _CONSTANT_POWER, mean) > 1e-12 for own in listed):
            blended.append(bus)
    if blended:
        rule = "as in runpp, one mean of the const_z and const_i shares applies to all loads and generators"
        listing.notices.append(f"{rule} at each of these buses: {some_of(blended)}.")


def _quadratic(current: float, impedance: float) -> Quadratic:
    return 1 - current - impedance, current, impedance
