"""From a list of buses and lines to a tree, or to a list of all that keeps it from being one."""

import itertools
from collections import defaultdict

import numpy as np

from dcvolt_gym.grid.feeder import Bus, Feeder
from dcvolt_gym.grid.readers.network import Line, Network, some_of
from dcvolt_gym.grid.readers.options import APPROXIMATIONS, SLACK_VOLTAGES, FeederOptions
from dcvolt_gym.support.errors import FAULTS_SHOWN, notify, raise_faults

LARGEST_PER_UNIT = 1e9

Neighbours = dict[Bus, list[tuple[Bus, complex]]]
Upstream = dict[Bus, tuple[Bus, complex]]  # a bus's parent and the line to it; a root is its own parent


def build_feeder(network: Network, options: FeederOptions) -> Feeder:
    if not network.demand_mva:
        raise_faults(network.subject, [*network.faults, "it has no bus in service. Check that it is the right file."])
    _check_sizes(network)
    slacks, slack_voltage = _choose_slacks(network, options)
    neighbours, closing = _spanning_forest(_merge_parallel(network), slacks)
    fed = _walk(slacks, neighbours)
    islands: Upstream = {}
    for bus in network.demand_mva:
        if bus not in fed and bus not in islands:
            island = _walk([bus], neighbours)
            islands.update(island)
            if slacks:
                network.approximated["islands"].append(_name_island(list(island)))
    if "islands" in options.ignore:
        closing = [line for line in closing if line.start in fed]
    _name_loops(network, closing, fed | islands)
    _settle_approximations(network, options)
    if len(fed) == len(slacks) > 0 and not network.faults:
        network.faults.append("no line in service leaves the substation. A feeder needs at least one.")
    raise_faults(network.subject, network.faults)

    if network.switched_off:
        network.notices.append(f"buses out of service are left out: {some_of(list(network.switched_off))}.")
    for notice in network.notices:
        notify(f"{network.subject}: {notice}")
    return _as_arrays(network, _parents_first(fed, [*slacks, *network.demand_mva]), slack_voltage)


def _check_sizes(network: Network) -> None:
    for line in network.lines:
        if line.impedance.real < 0:
            network.faults.append(f"{line.label} has a negative resistance. Check its sign.")
        elif not abs(line.impedance) < LARGEST_PER_UNIT:
            network.faults.append(f"{line.label} has an impedance of {abs(line.impedance):.3g} p.u. Check its unit.")
    for bus, demand in network.demand_mva.items():
        if not abs(demand) / network.base_mva < LARGEST_PER_UNIT:
            network.faults.append(f"bus {bus} has a load of {abs(demand):.3g} MVA. Check its unit.")
    if capacitive := [line.label for line in network.lines if line.impedance.imag < 0]:
        network.notices.append(f"a negative reactance, read as a series capacitor, is on {some_of(capacitive)}.")


def _choose_slacks(network: Network, options: FeederOptions) -> tuple[list[Bus], float]:
    slacks = network.slack_voltages
    if options.slack_bus is not None:
        bus = {str(bus): bus for bus in network.demand_mva}.get(str(options.slack_bus))
        if bus is None:
            buses = some_of(list(network.demand_mva))
            network.faults.append(f"slack_bus is {options.slack_bus}, but the buses in service are {buses}.")
            return list(slacks), 1.0
        if others := [other for other in slacks if other != bus]:
            network.notices.append(f"bus {bus} is the only source, as slack_bus asks, and not {some_of(others)}.")
        slacks = {bus: slacks.get(bus, next(iter(slacks.values()), 1.0))}
    if not slacks:
        network.faults.append("no bus in service is marked as the substation. Name it with slack_bus (--slack-bus).")
        return [], 1.0

    voltages = [options.slack_voltage] if options.slack_voltage else list(dict.fromkeys(slacks.values()))
    buses, mend = some_of(list(slacks)), "Set slack_voltage (--slack-voltage)"
    if len(voltages) > 1:
        network.faults.append(f"the slack buses {buses} hold different voltages ({some_of(voltages)}). {mend}.")
    elif not SLACK_VOLTAGES[0] <= voltages[0] <= SLACK_VOLTAGES[1]:
        network.faults.append(f"the substation's voltage is {voltages[0]:g}, where about 1 is expected. {mend} in p.u.")
    if len(slacks) > 1:
        network.notices.append(f"the slack buses {buses} hold one voltage, and are joined without impedance.")
    return list(slacks), voltages[0]


def _merge_parallel(network: Network) -> list[Line]:
    groups: dict[tuple[frozenset[Bus], tuple[Bus, float] | None], list[Line]] = defaultdict(list)
    for line in network.lines:
        shift = (line.start, line.shift_degrees) if line.shift_degrees else None
        groups[frozenset((line.start, line.end)), shift].append(line)
    merged = []
    for group in groups.values():
        impedance = group[0].impedance
        for line in group[1:]:
            if total := impedance + line.impedance:
                impedance *= line.impedance / total
            elif impedance:
                network.faults.append(f"{line.label} resonates with the line beside it. Check its reactance.")
        merged.append(group[0]._replace(impedance=impedance))
    if parallel := [f"{group[0].start}-{group[0].end}" for group in groups.values() if len(group) > 1]:
        network.notices.append(f"parallel lines are combined into one between buses {some_of(parallel)}.")
    return merged


def _spanning_forest(lines: list[Line], slacks: list[Bus]) -> tuple[Neighbours, list[Line]]:
    """The lines that form trees, and those that close loops. Ties are usually listed last, so those are blamed."""
    leaders = dict.fromkeys(slacks, slacks[0]) if slacks else {}

    def leader(bus: Bus) -> Bus:
        while (above := leaders.setdefault(bus, bus)) != bus:
            leaders[bus] = leaders[above]
            bus = leaders[above]
        return bus

    neighbours: Neighbours = defaultdict(list)
    closing = []
    # Closed switches go first: a ring of nothing else is one busbar, and no loop.
    for line in sorted(lines, key=lambda line: line.impedance != 0):
        start, end = leader(line.start), leader(line.end)
        if start != end:
            leaders[end] = start
            neighbours[line.start].append((line.end, line.impedance))
            neighbours[line.end].append((line.start, line.impedance))
        elif line.impedance or line.start == line.end:
            closing.append(line)
    return neighbours, closing


def _walk(roots: list[Bus], neighbours: Neighbours) -> Upstream:
    upstream: Upstream = {}
    pending = [(root, root, 0j) for root in roots]
    while pending:
        bus, parent, impedance = pending.pop()
        upstream[bus] = parent, impedance
        pending.extend((child, bus, line) for child, line in neighbours[bus] if child != parent)
    return upstream


def _name_island(buses: list[Bus]) -> str:
    return f"bus {buses[0]}" if len(buses) == 1 else f"buses ({some_of(buses)})"


def _name_loops(network: Network, closing: list[Line], upstream: Upstream) -> None:
    def path_to_root(bus: Bus) -> list[Bus]:
        path = [bus]
        while upstream[path[-1]][0] != path[-1]:
            path.append(upstream[path[-1]][0])
        return path

    for count, line in enumerate(closing):
        if line.start == line.end:
            network.faults.append(f"{line.label} joins bus {line.start} to itself. Mend one of its ends.")
        elif count >= FAULTS_SHOWN:  # only counted, and tracing each would take quadratic time
            network.faults.append(f"{line.label} closes a loop.")
        else:
            out, back = path_to_root(line.start), path_to_root(line.end)
            pairs = zip(reversed(out), reversed(back), strict=False)
            common = len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))
            loop = out[: len(out) - common + 1] + back[: len(back) - common][::-1]
            shape = "closes a loop" if common else f"joins the slack buses {out[-1]} and {back[-1]} in a loop"
            network.faults.append(
                f"{line.label} {shape} through buses {some_of(loop, 12)}. A feeder is radial: open one line of it."
            )


def _settle_approximations(network: Network, options: FeederOptions) -> None:
    for kind, elements in network.approximated.items():
        subject, treatment = APPROXIMATIONS[kind]
        finding = f"{subject} is not modelled: {some_of(elements)}."
        if kind in options.ignore:
            network.notices.append(f"{finding} Ignoring '{kind}' {treatment}.")
        else:
            network.faults.append(f"{finding} Mend that, or add '{kind}' to ignore (--ignore), which {treatment}.")


def _parents_first(fed: Upstream, order: list[Bus]) -> Upstream:
    """`order`, changed only to bring a parent before its children, so that the order of the lines does not matter."""
    placed: Upstream = {}
    for bus in order:
        waiting: Upstream = {}
        while bus in fed and bus not in placed and bus not in waiting:
            waiting[bus] = fed[bus]
            bus = fed[bus][0]
        placed.update(reversed(waiting.items()))
    return placed


def _as_arrays(network: Network, fed: Upstream, slack_voltage: float) -> Feeder:
    position = {bus: index for index, bus in enumerate(fed)}
    # Any further slack bus hangs from the first, by a line of no impedance.
    parent = np.array([0 if above == bus else position[above] for bus, (above, _) in fed.items()], dtype=np.int64)
    parent[0] = -1
    impedance = np.array([impedance for _, impedance in fed.values()], dtype=np.complex128)
    demand = np.array([network.demand_mva[bus] for bus in fed], dtype=np.complex128) / network.base_mva
    return Feeder(
        name=network.name,
        buses=tuple(fed),
        parent=parent,
        r=impedance.real.copy(),
        x=impedance.imag.copy(),
        p_load=demand.real.copy(),
        q_load=demand.imag.copy(),
        file_order=np.array([position[bus] for bus in network.demand_mva if bus in fed], dtype=np.int64),
        base_mva=network.base_mva,
        slack_voltage=slack_voltage,
    )
