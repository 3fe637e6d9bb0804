"""The figures of docs/batteries.md: python benchmarks/battery_studies.py [terms] [storage] [remedies]

It writes them to benchmarks/studies.json, from which publish.py makes tables. All are on test episodes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from field_studies import run_parts

import dcvolt_gym
from dcvolt_gym.control.loading.lookup import build_policy, trained_runs
from dcvolt_gym.control.policy import Policy
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.control.rules.battery import Idle, centred_rule
from dcvolt_gym.control.rules.droop import NoControl
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.suites import BATTERY, suites
from dcvolt_gym.study.meters import MeterSet, SiteMeter

EPISODES = 32
ENERGIES = (0.35, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0)  # times the task's
FLICKER_LIMIT, STEP_LIMIT = 0.9, 0.03
NO_BATTERY = {"battery": None, "ramp_limit": None}
REMEDIES: dict[str, tuple[str, dict[str, Any]]] = {
    "none": ("none", NO_BATTERY),
    "inverters: volt-var": ("volt-var", NO_BATTERY),
    "inverters: generalist": ("generalist", NO_BATTERY),
    "floor at 0.7 of the peak": ("volt-var", NO_BATTERY | {"floor": {"share": 0.7}}),
    "floor at 0.9 of the peak": ("volt-var", NO_BATTERY | {"floor": {"share": 0.9}}),
    "compensator": ("volt-var", NO_BATTERY | {"compensator": {}}),
    "battery: centred rule": ("volt-var", {}),
    "battery: tuned-droop": ("tuned-droop", {}),
    "battery: generalist": ("generalist", {}),
}


def terms() -> dict[str, Any]:
    """Find the mean cost and each term's mean root mean square, with `tuned-droop`'s two parts apart and together."""
    found: dict[str, Any] = {}
    for task in suites()[BATTERY]:
        plant = Plant(dcvolt_gym.load_scenario(task))
        tuned: Any = build_policy("tuned-droop", plant)
        policies = {
            "none": NoControl(),
            "inverters alone": _with_rule(build_policy("tuned-droop", plant), Idle),
            "batteries alone": _with_rule(NoControl(), tuned.battery_rule),
            "both": tuned,
        }
        found[task] = {
            name: _terms(episode_metrics(plant, policy, "test", 0, EPISODES)) for name, policy in policies.items()
        }
    return found


def storage() -> dict[str, Any]:
    """Find BatterySite's mean ramp violation at several energies. A learned agent's is the mean of its seeds'."""
    task, found = Plant(dcvolt_gym.load_scenario("BatterySite")), {}
    tuned: Any = build_policy("tuned-droop", task)
    rules: dict[str, list[Any]] = {"centred": [centred_rule], "switching, tuned": [tuned.battery_rule]}
    for agent in ("mappo", "generalist"):
        seeds: list[Any] = [build_policy(agent, task, seed) for seed in range(len(trained_runs(agent)))]
        rules[agent] = [seed.battery_rule for seed in seeds]
    battery = task.scenario.sites[0].battery
    assert battery and battery.energy_edges
    for times in ENERGIES:
        plant = _with_site({"battery": dict(battery) | {"energy_edges": [times * end for end in battery.energy_edges]}})
        # The ramp does not depend on the inverters, so they hold still.
        play = partial(episode_metrics, plant, split="test", seed=0, episodes=EPISODES)
        found[str(times)] = {
            name: float(np.mean([play(_with_rule(NoControl(), rule))["ramp_violation_rms"] for rule in own]))
            for name, own in rules.items()
        }
    return found


def remedies() -> dict[str, Any]:
    """Find the flicker and the voltage step on BatterySite's episodes, with each remedy at the site."""
    task, found = Plant(dcvolt_gym.load_scenario("BatterySite")), {}
    for name, (policy, keys) in REMEDIES.items():
        plant, meter = _with_site(keys), SiteMeter()
        metrics = episode_metrics(plant, build_policy(policy, task), "test", 0, EPISODES, MeterSet([meter]))
        flicker, step = meter.pst(plant)[:, 0], meter.step()[:, 0]
        found[name] = {
            "pst": float(np.median(flicker)),
            "pst_within": float(np.mean(flicker <= FLICKER_LIMIT)),
            "step": float(np.median(step)),
            "step_within": float(np.mean(step <= STEP_LIMIT)),
            **{key: float(np.mean(metrics.get(key, 0.0))) for key in ("extra_energy_share", "battery_cycles")},
        }
    return found


def _with_rule(policy: Any, rule: Callable[[], Policy]) -> Any:
    policy.battery_rule = rule
    return policy


def _with_site(keys: dict[str, Any]) -> Plant:
    scenario = dcvolt_gym.load_scenario("BatterySite")
    changed: dict[str, Any] = dict(scenario) | {"sites": [dict(scenario.sites[0]) | keys]}
    return Plant(dcvolt_gym.Scenario(**changed))


def _terms(metrics: dict[str, Any]) -> dict[str, float]:
    ramp, battery = metrics["ramp_violation_rms"], metrics["battery_effort_rms"]
    voltage, dq = (
        np.sqrt(np.maximum(metrics[whole] ** 2 - part**2, 0))
        for whole, part in (("violation_rms", ramp), ("effort_rms", battery))
    )
    parts = {"cost": metrics["cost"], "voltage": voltage, "ramp": ramp, "dq": dq, "battery power": battery}
    return {name: float(values.mean()) for name, values in parts.items()}


if __name__ == "__main__":
    run_parts([terms, storage, remedies])
