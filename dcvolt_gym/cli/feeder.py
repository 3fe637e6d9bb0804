"""`dcvolt feeder`."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dcvolt_gym.cli.feeder_options import FeederArguments, reader_keywords, with_feeder_options
from dcvolt_gym.cli.output import JsonFlag, print_json, print_table, tell

if TYPE_CHECKING:
    from dcvolt_gym.grid.feeder import Feeder

app = typer.Typer(no_args_is_help=True, help="Look at a feeder.")

NO_AC_SOLUTION = "The AC power flow has no solution at nominal load. Check the units of the loads and impedances."


@app.command()
@with_feeder_options
def info(
    file: Annotated[str, typer.Argument(help="A MATPOWER case, pandapower JSON, bus table, folder, or case33bw.")],
    json: JsonFlag = False,
    *,
    options: FeederArguments,
) -> None:
    """Print a feeder's linear and AC voltages at nominal load, its losses and its stability limit."""
    from dcvolt_gym.grid.case33bw import BASE_MVA
    from dcvolt_gym.grid.readers import read_feeder

    feeder = read_feeder(file, **reader_keywords(options))
    facts = _facts(feeder.on_base(options.get("base_mva", BASE_MVA)))  # a scenario's, so the gain limit holds there
    if json:
        print_json(facts)
    else:
        _print_facts(facts)
    if facts["v_ac"] is None:
        tell(NO_AC_SOLUTION)


def _facts(feeder: "Feeder") -> dict[str, Any]:
    from dcvolt_gym.grid.ac import solve_ac
    from dcvolt_gym.grid.linear import linear_voltages
    from dcvolt_gym.grid.nominal import nominal_gain_limit

    order, base_w = feeder.file_order, feeder.base_mva * 1e6
    flow = solve_ac(feeder, feeder.p_load[:, None], feeder.q_load[:, None])
    limit = nominal_gain_limit(feeder)
    return {
        "name": feeder.name,
        "substation": feeder.buses[0],
        "base_mva": feeder.base_mva,
        "load_w": float(feeder.p_load.sum() * base_w),
        "load_var": float(feeder.q_load.sum() * base_w),
        "losses_w": float(flow.losses[0] * base_w) if flow.solved[0] else None,
        "gain_limit": limit if math.isfinite(limit) else None,
        "buses": [feeder.buses[position] for position in order],
        "v_linear": linear_voltages(feeder)[order].tolist(),
        "v_ac": flow.voltages[order, 0].tolist() if flow.solved[0] else None,
    }


def _print_facts(facts: dict[str, Any]) -> None:
    buses = facts["buses"]
    models = {name: facts[key] for name, key in (("linear", "v_linear"), ("AC", "v_ac")) if facts[key]}
    rows = ([str(bus), *(f"{voltages[at]:.6f}" for voltages in models.values())] for at, bus in enumerate(buses))
    print_table(f"{facts['name']}: voltages at nominal load, p.u.", ["bus", *models], rows)
    print(f"{len(buses):,} buses, fed at bus {facts['substation']}")
    print(f"Load: {facts['load_w'] / 1e3:,.1f} kW, {facts['load_var'] / 1e3:,.1f} kVAr")
    for name, voltages in models.items():
        print(f"Lowest {name} voltage: {min(voltages):.6f} at bus {buses[voltages.index(min(voltages))]}")
    if facts["losses_w"] is not None:
        print(f"AC losses: {facts['losses_w'] / 1e3:,.2f} kW")
    if facts["gain_limit"] is not None:
        limit = f"{facts['gain_limit']:.4g} p.u. on {facts['base_mva']:g} MVA"
        print(f"Stability limit: a droop gain of {limit}, with an inverter at every bus")
