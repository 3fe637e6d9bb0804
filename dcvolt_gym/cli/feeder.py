"""`dcvolt feeder`."""

import math
from collections import defaultdict
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dcvolt_gym.cli.feeder_options import FeederArguments, reader_keywords, with_feeder_options
from dcvolt_gym.cli.output import JsonFlag, print_json, print_table, tell

if TYPE_CHECKING:
    from dcvolt_gym.grid.connections import Connection
    from dcvolt_gym.grid.feeder import Grid
    from dcvolt_gym.grid.nominal import NominalFlow
    from dcvolt_gym.support.arrays import Floats

app = typer.Typer(no_args_is_help=True, help="Look at a feeder.")

MOST_BUSES_LISTED, MOST_CONNECTIONS_LISTED = 300, 250
NO_AC_SOLUTION = "The AC power flow has no solution at nominal load. Check the units of the loads and impedances."


@app.command()
@with_feeder_options
def info(
    file: Annotated[str, typer.Argument(help="A MATPOWER, pandapower or OpenDSS file, tables, or case33bw.")],
    every_bus: Annotated[
        bool, typer.Option("--all", help="On a large feeder too, list every bus's voltage and every place for a site.")
    ] = False,
    json: JsonFlag = False,
    *,
    options: FeederArguments,
) -> None:
    """Print a feeder's voltages at nominal load, its losses, loading and taps, and its stability limit.

    For a large feeder it prints a summary, and the three-phase primary buses to choose a site from.
    """
    from dcvolt_gym.grid.connections import connections
    from dcvolt_gym.grid.nominal import nominal_flow
    from dcvolt_gym.grid.radial.case33bw import BASE_MVA
    from dcvolt_gym.grid.readers import read_feeder

    base_mva = options.get("base_mva", BASE_MVA)  # a scenario's, so the gain limit holds there
    grid = read_feeder(file, **reader_keywords(options)).on_base(base_mva)
    flow = nominal_flow(grid)
    facts = _facts(grid, flow)
    if json:
        print_json(facts | {"connections": [each._asdict() for each in connections(grid)]})
    else:
        is_large = len(grid.buses) > MOST_BUSES_LISTED
        _print_voltages(grid, flow, facts, each_bus=every_bus or not is_large)
        _print_summary(grid, flow, facts)
        if is_large or every_bus:
            _print_connections(connections(grid), facts, every_bus=every_bus)
    if not flow.solved:
        tell(NO_AC_SOLUTION)


def _facts(grid: "Grid", flow: "NominalFlow") -> dict[str, Any]:
    from dcvolt_gym.grid.feeder import Feeder
    from dcvolt_gym.grid.nominal import nominal_gain_limit

    radial, base_w = isinstance(grid, Feeder), grid.base_mva * 1e6
    has_linear_model = radial or flow.solved  # a network's is taken at its solution
    limit = nominal_gain_limit(grid) if has_linear_model else math.inf
    facts = {
        "name": grid.name,
        "substation": grid.substation,
        "base_mva": grid.base_mva,
        "load_w": flow.load.real * base_w,
        "load_var": flow.load.imag * base_w,
        "losses_w": flow.losses * base_w if flow.solved else None,
        "loading_peak": max(flow.loading.values(), default=None),
        "gain_limit": limit if math.isfinite(limit) else None,
        "buses": [grid.buses[position] for position in grid.file_order] if radial else list(grid.buses),
        "v_linear": _by_bus(grid, flow.linear_voltages) if has_linear_model else None,
        "v_ac": _by_bus(grid, flow.voltages) if flow.solved else None,
    }
    if grid.three_phase:
        facts |= {"nodes": grid.node_names, "v_nodes": flow.voltages.tolist() if flow.solved else None}
    return facts


def _by_bus(grid: "Grid", voltages: "Floats") -> list[float]:
    """Return each bus's voltage, the mean of its phases, in the file's order."""
    from dcvolt_gym.grid.feeder import Feeder
    from dcvolt_gym.grid.network.model import PHASES

    if isinstance(grid, Feeder):
        return [float(voltage) for voltage in voltages[grid.file_order]]
    phases: dict[object, list[float]] = defaultdict(list)
    neutrals: dict[object, list[float]] = defaultdict(list)
    for node, voltage in zip(grid.nodes, voltages.tolist(), strict=True):
        (phases if node.phase <= PHASES[-1] else neutrals)[node.bus].append(voltage)
    return [fmean(phases[bus] or neutrals[bus]) for bus in grid.buses]


def _print_connections(found: list["Connection"], facts: dict[str, Any], *, every_bus: bool) -> None:
    """Of very many, an even selection is shown. A column that the file cannot fill is left out."""
    voltages = dict(zip(facts["buses"], facts["v_ac"] or (), strict=False))
    shown = found[:: 1 if every_bus else len(found) // MOST_CONNECTIONS_LISTED + 1]
    columns = {
        "bus": [str(each.bus) for each in shown],
        "kV": [f"{each.kv:.4g}" if each.kv else "" for each in shown],
        "km": ["" if each.km is None else f"{each.km:.2f}" for each in shown],
        "lines out": [str(each.lines) for each in shown],
        "fault MVA": [f"{each.fault_mva:,.1f}" if each.fault_mva else "" for each in shown],
        "p.u.": [f"{voltages[each.bus]:.4f}" if voltages else "" for each in shown],
    }
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    part = f": {len(shown)} of {len(found):,}, and --all lists the rest" * (len(shown) < len(found))
    if shown:
        print_table(f"Three-phase primary buses, by distance{part}", list(columns), zip(*columns.values(), strict=True))


def _print_voltages(grid: "Grid", flow: "NominalFlow", facts: dict[str, Any], *, each_bus: bool) -> None:
    from dcvolt_gym.grid.feeder import Feeder
    from dcvolt_gym.grid.network.model import PHASES

    buses, noun = [str(bus) for bus in facts["buses"]], "bus"
    if isinstance(grid, Feeder) or not grid.three_phase:
        models = {"linear": facts["v_linear"] if isinstance(grid, Feeder) else None, "AC": facts["v_ac"]}
        columns = {name: dict(zip(buses, voltages, strict=True)) for name, voltages in models.items() if voltages}
        judged = columns
    else:
        columns, judged, noun = {f"phase {phase}": {} for phase in PHASES}, defaultdict(dict), "node"
        for node, voltage in zip(grid.nodes, facts["v_nodes"] or (), strict=False):
            if node.phase in PHASES:
                columns[f"phase {node.phase}"][str(node.bus)] = judged["AC"][node.name] = voltage
    if judged and each_bus:
        rows = ([bus, *(f"{own[bus]:.6f}" if bus in own else "" for own in columns.values())] for bus in buses)
        print_table(f"{grid.name}: voltages at nominal load, p.u.", ["bus", *columns], rows)
    nodes = f" with {len(grid):,} nodes" if grid.three_phase else ""
    print(f"{len(buses):,} buses{nodes}, fed at {_substations(grid)}")
    print(f"Load: {facts['load_w'] / 1e3:,.1f} kW, {facts['load_var'] / 1e3:,.1f} kVAr")
    for name, voltages in judged.items():
        lowest = min(voltages, key=voltages.__getitem__)
        print(f"Lowest {name} voltage: {voltages[lowest]:.6f} at {noun} {lowest}")
    if flow.solved:
        highest = max(judged["AC"], key=judged["AC"].__getitem__)
        print(f"Highest AC voltage: {judged['AC'][highest]:.6f} at {noun} {highest}")


def _substations(grid: "Grid") -> str:
    from dcvolt_gym.grid.feeder import Feeder
    from dcvolt_gym.grid.readers.netlist import some_of

    buses = [grid.substation] if isinstance(grid, Feeder) else list(dict.fromkeys(each.bus for each in grid.sources))
    return f"{'buses' if len(buses) > 1 else 'bus'} {some_of(buses)}"


def _print_summary(grid: "Grid", flow: "NominalFlow", facts: dict[str, Any]) -> None:
    from dcvolt_gym.grid.feeder import Feeder
    from dcvolt_gym.grid.readers.netlist import some_of

    if flow.solved:
        print(f"AC losses: {facts['losses_w'] / 1e3:,.2f} kW")
    if flow.loading:
        element = max(flow.loading, key=flow.loading.__getitem__)
        print(f"Most loaded: {element}, at {facts['loading_peak']:.1%} of its rating")
        if overloaded := sum(share > 1 for share in flow.loading.values()):
            print(f"Over their ratings: {overloaded:,} of {len(flow.loading):,} lines and transformers")
    if flow.solved and flow.taps:
        print(f"Regulators settle at taps: {', '.join(f'{name} {tap:+g}' for name, tap in flow.taps.items())}")
    network = grid.network if isinstance(grid, Feeder) else grid
    changers = {each.name: each.tap_changer for each in network.elements} if network else {}
    held = [
        f"{name} {own.position:+g}" for name, own in changers.items() if own and own.position and name not in flow.taps
    ]
    if held:
        print(f"Taps held off neutral: {some_of(held)}")
    if facts["gain_limit"] is not None:
        limit = f"{facts['gain_limit']:.4g} p.u. on {facts['base_mva']:g} MVA"
        print(f"Stability limit: a droop gain of {limit}, with an inverter at every bus")
