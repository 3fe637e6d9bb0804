"""`dcvolt stability`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dcvolt_gym.cli.feeder_options import FeederArguments, reader_keywords, with_feeder_options
from dcvolt_gym.cli.output import JsonFlag, print_json, print_table
from dcvolt_gym.support.errors import InputError, notify

if TYPE_CHECKING:
    from dcvolt_gym.sim.plant import Plant
    from dcvolt_gym.sim.scenario import Scenario

PAPER_TASK = "SingleDC"
_BOUND_TITLES = {
    "theorem_bound": "Theorem 1",
    "deadband_bound": "deadband corollary",
    "series_bound": "series",
    "series_deadband_bound": "series with deadband",
}


@with_feeder_options
def stability(
    subject: Annotated[str, typer.Argument(help="A task, a scenario file or a feeder.")] = PAPER_TASK,
    gain: Annotated[
        list[str] | None,
        typer.Option(metavar="GAIN", help="One droop gain, or one for each inverter: 0.3,0.4,... By default its own."),
    ] = None,
    deadband: Annotated[float | None, typer.Option(min=0, max=1, help="In p.u. By default the paper's.")] = None,
    json: JsonFlag = False,
    *,
    options: FeederArguments,
) -> None:
    """Check droop gains against the paper's theory. Prints its conditions, and its bounds on the voltage error."""
    from dcvolt_gym.control.rules.droop import PAPER_DEADBAND
    from dcvolt_gym.sim.plant import Plant

    plant = Plant(_scenario(subject, reader_keywords(options)))
    gains = _gains(gain) if gain else [plant.droop_gain]
    facts = _facts(plant, gains, PAPER_DEADBAND if deadband is None else deadband)
    if json:
        print_json(facts)
    else:
        _print_facts(facts)


def _scenario(subject: str, feeder_options: dict[str, Any]) -> "Scenario":
    """A bare feeder gets the paper's set-up, with the site where it has the most effect."""
    from dcvolt_gym.grid.radial import case33bw
    from dcvolt_gym.grid.readers import read_feeder
    from dcvolt_gym.grid.sensitivities import sensitivities_of
    from dcvolt_gym.sim.scenario import Scenario
    from dcvolt_gym.sim.tasks import load_scenario, shipped_name
    from dcvolt_gym.support.settings import validate

    path = Path(subject)
    is_file = subject == case33bw.NAME or bool(path.suffix) or path.exists()
    if shipped_name(subject) or not is_file or path.suffix.lower() == ".toml":
        if feeder_options:
            option = next(iter(feeder_options)).replace("_", "-")
            raise InputError(f"--{option} goes with a feeder file, and {subject} has its own feeder. Leave it out.")
        return load_scenario(subject)
    paper, feeder = load_scenario(PAPER_TASK), read_feeder(subject, **feeder_options)
    bus = feeder.device_buses[sensitivities_of(feeder, feeder.device_buses).r_self.argmax()]
    notify(f"{feeder.name} gets an inverter at every bus, and the paper's site at its farthest, bus {bus}.")
    table = {"name": feeder.name, "feeder": feeder, "base_mva": feeder_options.get("base_mva", paper.base_mva)}
    sites = [{**dict(paper.sites[0]), "bus": bus}]
    return validate(Scenario, {**table, "sites": sites, "inverters": {"start": "zero"}}, subject)


def _gains(arguments: list[str]) -> list[float]:
    try:
        return [float(word) for word in ",".join(arguments).replace(",", " ").split()]
    except ValueError as error:
        raise InputError(f"--gain is '{' '.join(arguments)}'. Give numbers, as in 0.4 or 0.3,0.4,0.5.") from error


def _facts(plant: "Plant", gains: list[float], deadband: float) -> dict[str, Any]:
    from dcvolt_gym.control.stability import analyse, step_disturbance

    if math.isnan(deadband):
        raise InputError("--deadband is not a number. Give it in p.u., from 0 to 1.")
    found, disturbance = analyse(plant.model, gains), step_disturbance(plant)
    facts = {
        "name": plant.scenario.name,
        "base_mva": plant.feeder.base_mva,
        "buses": list(plant.scenario.inverter_buses),
        "gains": found.gains.tolist(),
        "deadband": deadband,
        "disturbance": disturbance.tolist(),
        "gain_limit": plant.gain_limit,
        "condition_met": found.condition_met,
        "positive_definite": found.positive_definite,
        "contraction_rate": found.rate,
        **dict.fromkeys(("contraction_margin", "small_gain", "small_gain_met", "series_excess", *_BOUND_TITLES)),
    }
    if contraction := found.contraction:
        facts |= {
            "contraction_margin": contraction.margin,
            "small_gain": contraction.small_gain,
            "small_gain_met": contraction.small_gain_met,
            "series_excess": contraction.series_excess,
            "theorem_bound": contraction.theorem_bound(disturbance).tolist(),
            "deadband_bound": contraction.theorem_bound(disturbance, deadband).tolist(),
            "series_bound": contraction.series_bound(disturbance).tolist(),
            "series_deadband_bound": contraction.series_bound(disturbance, deadband).tolist(),
        }
    return facts


def _print_facts(facts: dict[str, Any]) -> None:
    from dcvolt_gym.control.stability import MOST_INVERTERS

    gains = " to ".join(f"{gain:.4g}" for gain in sorted({min(facts["gains"]), max(facts["gains"])}))
    print(f"{facts['name']}: {len(facts['buses']):,} inverters, gain {gains} p.u. on {facts['base_mva']:g} MVA")
    print(f"Largest uniform gain: {facts['gain_limit']:.4g}")
    print(f"Gain condition, 0 < K < 2 X^-1: {'met' if facts['condition_met'] else 'not met'}")
    if facts["positive_definite"] is None:
        print(f"The rate and the bounds are computed for at most {MOST_INVERTERS} inverters.")
    elif not facts["positive_definite"]:
        print("X is not positive definite: some inverter has no positive reactance to another or to the substation.")
    elif not facts["condition_met"]:
        print(f"An error can grow by a factor of {facts['contraction_rate']:.4g} a step. Lower the gain.")
    else:
        margin, verdict = facts["contraction_margin"], "met" if facts["small_gain_met"] else "not met"
        print(f"Contraction rate: {facts['contraction_rate']:.6f} a step (1 - {margin:.2g})")
        print(f"Small-gain condition, rho(CXK) < 1 - rate: {verdict}, {facts['small_gain']:.3g} against {margin:.2g}\n")
        columns = [facts[key] for key in ("disturbance", *_BOUND_TITLES)]
        print_table(
            f"Bounds on the lasting voltage error without saturation, p.u.; deadband {facts['deadband']:g}",
            ["bus", "disturbance", *_BOUND_TITLES.values()],
            ([str(bus), *(f"{column[at]:.4g}" for column in columns)] for at, bus in enumerate(facts["buses"])),
        )
