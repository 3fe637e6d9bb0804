"""Checks a netlist, and builds a radial feeder or a network from it, or raises an error that lists all its faults."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from dcvolt_gym.grid.feeder import Bus, Grid
from dcvolt_gym.grid.readers.disjoint_sets import DisjointSets
from dcvolt_gym.grid.readers.meshed import as_network
from dcvolt_gym.grid.readers.netlist import Netlist, some_of
from dcvolt_gym.grid.readers.options import APPROXIMATIONS, SLACK_VOLTAGES, FeederOptions
from dcvolt_gym.grid.readers.tree import as_feeder
from dcvolt_gym.support.errors import notify, raise_faults

LARGEST_PER_UNIT = 1e9
TURNS = (0.1, 10.0)  # a ratio outside is in kV or percent, or is a tap's number


def assemble(netlist: Netlist, options: FeederOptions) -> Grid:
    if not netlist.demand_mva:
        raise_faults(netlist.subject, [*netlist.faults, "it has no bus in service. Check that it is the right file."])
    _check_sizes(netlist)
    _choose_slacks(netlist, options)
    _drop_islands(netlist)
    for line in netlist.lines:
        if line.start == line.end:
            netlist.faults.append(f"{line.label} joins bus {line.start} to itself. Mend one of its ends.")
    _settle_approximations(netlist)
    if len(netlist.demand_mva) == len(netlist.slack_voltages) and not netlist.faults:
        netlist.faults.append("no line in service leaves the substation. A feeder needs at least one.")
    raise_faults(netlist.subject, netlist.faults)

    grid = _simplest_model(netlist, options)
    raise_faults(netlist.subject, netlist.faults)
    if netlist.switched_off:
        netlist.notices.append(f"buses out of service are left out: {some_of(list(netlist.switched_off))}.")
    for notice in netlist.notices:
        notify(f"{netlist.subject}: {notice}")
    return grid


def _simplest_model(netlist: Netlist, options: FeederOptions) -> Grid:
    feeder = None if options.short_circuit_mva else as_feeder(netlist)
    if feeder is None:
        network = as_network(netlist, options)
        if not network.device_buses:
            netlist.faults.append("no line with an impedance leaves the substation. A feeder needs at least one.")
        return network
    if not any(line.tap_changer and line.impedance for line in netlist.lines):
        return feeder
    # A radial feeder knows only each bus's net demand, and its loads must drift alike in both forms.
    twin = replace(netlist, generation_mva=defaultdict(complex), faults=[])
    network = as_network(twin, options)
    return feeder if twin.faults else replace(feeder, network=network)


def _check_sizes(netlist: Netlist) -> None:
    for line in netlist.lines:
        if line.impedance.real < 0:
            netlist.faults.append(f"{line.label} has a negative resistance. Check its sign.")
        elif not abs(line.impedance) < LARGEST_PER_UNIT:
            netlist.faults.append(f"{line.label} has an impedance of {abs(line.impedance):.3g} p.u. Check its unit.")
        if not all(abs(shunt) < LARGEST_PER_UNIT for shunt in (*line.shunts, line.no_load)):
            netlist.faults.append(f"{line.label} has an impossible admittance to earth. Check its unit.")
        for turns in line.turns:
            if not TURNS[0] < turns < TURNS[1]:
                found = f"{turns:.4g} times the ratio of its buses' nominal voltages"
                netlist.faults.append(f"{line.label} has {found}, where about 1 is expected. Check both, and its tap.")
    for part in netlist.parts:
        if not np.isfinite(part.admittance).all():
            netlist.faults.append(f"{part.name} has no finite admittance. Check its impedances and ratings.")
    for bus, demand in netlist.demand_mva.items():
        if not abs(demand) / netlist.base_mva < LARGEST_PER_UNIT:
            netlist.faults.append(f"bus {bus} has a load of {abs(demand):.3g} MVA. Check its unit.")
    if capacitive := [line.label for line in netlist.lines if line.impedance.imag < 0]:
        netlist.notices.append(f"a negative reactance, read as a series capacitor, is on {some_of(capacitive)}.")


def _choose_slacks(netlist: Netlist, options: FeederOptions) -> None:
    slacks = netlist.slack_voltages
    if options.slack_bus is not None:
        bus = {str(bus): bus for bus in netlist.demand_mva}.get(str(options.slack_bus))
        if bus is None:
            buses = some_of(list(netlist.demand_mva))
            netlist.faults.append(f"slack_bus is {options.slack_bus}, but the buses in service are {buses}.")
            return
        if others := [other for other in slacks if other != bus]:
            netlist.notices.append(f"bus {bus} is the only source, as slack_bus asks, and not {some_of(others)}.")
        slacks = {bus: slacks.get(bus, next(iter(slacks.values()), 1.0))}
    if not slacks:
        netlist.faults.append("no bus in service is marked as the substation. Name it with slack_bus (--slack-bus).")
    netlist.slack_voltages = dict.fromkeys(slacks, options.slack_voltage) if options.slack_voltage else slacks
    for voltage in dict.fromkeys(netlist.slack_voltages.values()):
        if not SLACK_VOLTAGES[0] <= voltage <= SLACK_VOLTAGES[1]:
            mend = "Set slack_voltage (--slack-voltage) in p.u."
            netlist.faults.append(f"the substation's voltage is {voltage:g}, where about 1 is expected. {mend}")


def _drop_islands(netlist: Netlist) -> None:
    links = [(part.buses[0], bus) for part in netlist.parts for bus in part.buses]
    groups = DisjointSets([*links, *((line.start, line.end) for line in netlist.lines)])
    fed = {groups.root(slack) for slack in netlist.slack_voltages}
    islands: dict[Bus, list[Bus]] = defaultdict(list)
    for bus in netlist.demand_mva:
        if fed and groups.root(bus) not in fed:
            islands[groups.root(bus)].append(bus)
    for buses in islands.values():
        netlist.approximated["islands"].append(f"bus {buses[0]}" if len(buses) == 1 else f"buses ({some_of(buses)})")
        for bus in buses:
            del netlist.demand_mva[bus]
            netlist.curves.pop(bus, None)
    netlist.lines = [line for line in netlist.lines if line.start in netlist.demand_mva]
    netlist.parts = [part for part in netlist.parts if part.buses[0] in netlist.demand_mva]


def _settle_approximations(netlist: Netlist) -> None:
    for kind, elements in netlist.approximated.items():
        subject, treatment = APPROXIMATIONS[kind]
        message = f"{subject} is not modelled: {some_of(elements)}."
        if kind in netlist.ignore:
            netlist.notices.append(f"{message} Ignoring '{kind}' {treatment}.")
        else:
            netlist.faults.append(f"{message} Mend that, or add '{kind}' to ignore (--ignore), which {treatment}.")
