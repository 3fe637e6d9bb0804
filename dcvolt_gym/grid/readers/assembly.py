"""From a listing to a radial feeder or a network, or to a list of all that keeps it from being either."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from dcvolt_gym.grid.feeder import Bus, Grid
from dcvolt_gym.grid.readers.groups import Groups
from dcvolt_gym.grid.readers.listing import Listing, some_of
from dcvolt_gym.grid.readers.meshed import as_network
from dcvolt_gym.grid.readers.options import APPROXIMATIONS, SLACK_VOLTAGES, FeederOptions
from dcvolt_gym.grid.readers.tree import as_feeder
from dcvolt_gym.support.errors import notify, raise_faults

LARGEST_PER_UNIT = 1e9
TURNS = (0.1, 10.0)  # a ratio outside is in kV or percent, or is a tap's number


def assemble(listing: Listing, options: FeederOptions) -> Grid:
    if not listing.demand_mva:
        raise_faults(listing.subject, [*listing.faults, "it has no bus in service. Check that it is the right file."])
    _check_sizes(listing)
    _choose_slacks(listing, options)
    _drop_islands(listing)
    for line in listing.lines:
        if line.start == line.end:
            listing.faults.append(f"{line.label} joins bus {line.start} to itself. Mend one of its ends.")
    _settle_approximations(listing)
    if len(listing.demand_mva) == len(listing.slack_voltages) and not listing.faults:
        listing.faults.append("no line in service leaves the substation. A feeder needs at least one.")
    raise_faults(listing.subject, listing.faults)

    grid = _simplest_model(listing, options)
    raise_faults(listing.subject, listing.faults)
    if listing.switched_off:
        listing.notices.append(f"buses out of service are left out: {some_of(list(listing.switched_off))}.")
    for notice in listing.notices:
        notify(f"{listing.subject}: {notice}")
    return grid


def _simplest_model(listing: Listing, options: FeederOptions) -> Grid:
    feeder = None if options.short_circuit_mva else as_feeder(listing)
    if feeder is None:
        network = as_network(listing, options)
        if not network.device_buses:
            listing.faults.append("no line with an impedance leaves the substation. A feeder needs at least one.")
        return network
    if not any(line.tap_changer and line.impedance for line in listing.lines):
        return feeder
    # A radial feeder knows only each bus's net demand, and its loads must drift alike in both forms.
    twin = replace(listing, generation_mva=defaultdict(complex), faults=[])
    network = as_network(twin, options)
    return feeder if twin.faults else replace(feeder, network=network)


def _check_sizes(listing: Listing) -> None:
    for line in listing.lines:
        if line.impedance.real < 0:
            listing.faults.append(f"{line.label} has a negative resistance. Check its sign.")
        elif not abs(line.impedance) < LARGEST_PER_UNIT:
            listing.faults.append(f"{line.label} has an impedance of {abs(line.impedance):.3g} p.u. Check its unit.")
        if not all(abs(shunt) < LARGEST_PER_UNIT for shunt in (*line.shunts, line.no_load)):
            listing.faults.append(f"{line.label} has an impossible admittance to earth. Check its unit.")
        for turns in line.turns:
            if not TURNS[0] < turns < TURNS[1]:
                found = f"{turns:.4g} times the ratio of its buses' nominal voltages"
                listing.faults.append(f"{line.label} has {found}, where about 1 is expected. Check both, and its tap.")
    for part in listing.parts:
        if not np.isfinite(part.admittance).all():
            listing.faults.append(f"{part.name} has no finite admittance. Check its impedances and ratings.")
    for bus, demand in listing.demand_mva.items():
        if not abs(demand) / listing.base_mva < LARGEST_PER_UNIT:
            listing.faults.append(f"bus {bus} has a load of {abs(demand):.3g} MVA. Check its unit.")
    if capacitive := [line.label for line in listing.lines if line.impedance.imag < 0]:
        listing.notices.append(f"a negative reactance, read as a series capacitor, is on {some_of(capacitive)}.")


def _choose_slacks(listing: Listing, options: FeederOptions) -> None:
    slacks = listing.slack_voltages
    if options.slack_bus is not None:
        bus = {str(bus): bus for bus in listing.demand_mva}.get(str(options.slack_bus))
        if bus is None:
            buses = some_of(list(listing.demand_mva))
            listing.faults.append(f"slack_bus is {options.slack_bus}, but the buses in service are {buses}.")
            return
        if others := [other for other in slacks if other != bus]:
            listing.notices.append(f"bus {bus} is the only source, as slack_bus asks, and not {some_of(others)}.")
        slacks = {bus: slacks.get(bus, next(iter(slacks.values()), 1.0))}
    if not slacks:
        listing.faults.append("no bus in service is marked as the substation. Name it with slack_bus (--slack-bus).")
    listing.slack_voltages = dict.fromkeys(slacks, options.slack_voltage) if options.slack_voltage else slacks
    for voltage in dict.fromkeys(listing.slack_voltages.values()):
        if not SLACK_VOLTAGES[0] <= voltage <= SLACK_VOLTAGES[1]:
            mend = "Set slack_voltage (--slack-voltage) in p.u."
            listing.faults.append(f"the substation's voltage is {voltage:g}, where about 1 is expected. {mend}")


def _drop_islands(listing: Listing) -> None:
    groups = Groups((line.start, line.end) for line in listing.lines)
    for part in listing.parts:
        for bus in part.buses[1:]:
            groups.join(part.buses[0], bus)
    fed = {groups.leader(slack) for slack in listing.slack_voltages}
    islands: dict[Bus, list[Bus]] = defaultdict(list)
    for bus in listing.demand_mva:
        if fed and groups.leader(bus) not in fed:
            islands[groups.leader(bus)].append(bus)
    for buses in islands.values():
        listing.approximated["islands"].append(f"bus {buses[0]}" if len(buses) == 1 else f"buses ({some_of(buses)})")
        for bus in buses:
            del listing.demand_mva[bus]
            listing.curves.pop(bus, None)
    listing.lines = [line for line in listing.lines if line.start in listing.demand_mva]
    listing.parts = [part for part in listing.parts if part.buses[0] in listing.demand_mva]


def _settle_approximations(listing: Listing) -> None:
    for kind, elements in listing.approximated.items():
        subject, treatment = APPROXIMATIONS[kind]
        finding = f"{subject} is not modelled: {some_of(elements)}."
        if kind in listing.ignore:
            listing.notices.append(f"{finding} Ignoring '{kind}' {treatment}.")
        else:
            listing.faults.append(f"{finding} Mend that, or add '{kind}' to ignore (--ignore), which {treatment}.")
