"""Speed beside Gymnasium's CartPole, OpenDSS and power-grid-model: python benchmarks/speed.py [--write] [NAME ...]

A name is one of the two tables in docs/speed.md, which gives the method, or a part of one.
"""

import argparse
import importlib.util
import json
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from network_speed import SAMPLES, SECONDS, OpenDSSReplay, generated_scenario
from speed_table import has_avx512, show, without_avx512
from start_speed import bench, first_step, imports
from threadpoolctl import threadpool_limits
from timing import Row, Work, batched, best_rates, closed_loop, parallel, ratio, row, single

import dcvolt_gym
from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.grid.radial.case33bw import BASE_KV, case33bw

SECTIONS = 27  # of the generated three-phase feeder, which then has 279 nodes
LINEAR_TASKS = ("Campus", "Solar", "Churn", "Sensors")
LONG_ROUNDS = 3  # of work that takes seconds


def cartpole() -> Iterator[Row]:
    names = ("dcvolt/Overswing-v0", "CartPole-v1")
    ours, peer = best_rates(*(single(gymnasium.make(name)) for name in names))
    yield ratio("One `Overswing` env, over `CartPole-v1`", ours, peer, 2)
    ours, peer = best_rates(*(batched(gymnasium.make_vec(name, 1024)) for name in names))
    yield ratio("1024 of them, over native vector CartPole", ours, peer, 0.35)


def field() -> Iterator[Row]:
    works = (batched(dcvolt_gym.make_vec(task, 256)) for task in ("AC", "FieldSite", "BatterySite"))
    ac, site, battery = best_rates(*works, rounds=LONG_ROUNDS)
    yield ratio("`FieldSite` over `AC`, 256 envs", site, ac, 0.6)
    yield ratio("`BatterySite` over `FieldSite`, 256 envs", battery, site, 0.8)


def threads(task: str = "FieldSite") -> Iterator[Row]:
    works = (batched(dcvolt_gym.make_vec(task, 256, threads=count)) for count in (2, 1))
    shared, alone = best_rates(*works, clock=time.perf_counter, rounds=LONG_ROUNDS)
    yield ratio(f"`{task}` on two threads, over one", shared, alone, 1.6)


def networks() -> Iterator[Row]:
    if not importlib.util.find_spec("dss"):
        yield Row("Three phases, over OpenDSS", "needs the opendss extra")
        return
    scenario = generated_scenario(SECTIONS)
    replay = OpenDSSReplay(SECTIONS, scenario)
    works = single(dcvolt_gym.make(scenario), SECONDS), batched(dcvolt_gym.make_vec(scenario, 64), SECONDS, SAMPLES)
    one, many, peer = best_rates(*works, replay, rounds=LONG_ROUNDS)
    yield ratio(f"One three-phase env of {len(scenario.grid)} nodes, over OpenDSS", one * SAMPLES, peer, 10, "solves/s")
    yield ratio("64 of them, over OpenDSS", many, peer, 10, "solves/s")
    difference = replay.largest_difference() * 1e6
    yield row("The largest difference between their voltages", "", difference, 1, "e-6 p.u.", at_most=True)


def forms() -> Iterator[Row]:
    agents, one = best_rates(parallel(dcvolt_gym.parallel_env("Overswing")), single(dcvolt_gym.make("Overswing")))
    yield ratio("PettingZoo form with 8 agents, over the single env", agents, one, 0.25)
    envs = dcvolt_gym.make_vec("Overswing", 1024)
    others = [batched(dcvolt_gym.make_vec(task, 1024)) for task in LINEAR_TASKS]
    bare, loop, *rates = best_rates(batched(envs), closed_loop(envs, "switching"), *others, rounds=LONG_ROUNDS)
    yield ratio("`switching` in closed loop with 1024 envs, over the bare env", loop, bare, 0.5)
    slowest, task = min(zip(rates, LINEAR_TASKS, strict=True))
    yield ratio(f"The slowest linear task, `{task}`, over `Overswing`", slowest, bare, 0.5)


def power_flow() -> Iterator[Row]:
    if importlib.util.find_spec("power_grid_model"):
        one = batched(dcvolt_gym.make_vec("AC", 256), per_step=10)
        ours, *peers = best_rates(one, *map(power_grid_model, ("iterative_current", "newton_raphson")))
        yield ratio("`AC` with 256 envs, over power-grid-model's best method", ours, max(peers), 35, "solves/s")
    yield from threads("AC")
    (taps,) = best_rates(batched(dcvolt_gym.make_vec("FieldTaps", 32)), rounds=LONG_ROUNDS)
    yield Row("`FieldTaps` with 32 envs", f"{taps:,.0f} steps/s")


def power_grid_model(method: str, cases: int = 25_600) -> Work:
    """Solves for a varying site at bus 22 on one thread, with only the voltages put out.

    The site is 2 to 5 MW with no inverters, which is an easier flow to solve than the AC task's.
    """
    import power_grid_model as pgm

    feeder = case33bw()
    count, ohms = len(feeder), BASE_KV**2 / feeder.base_mva

    def table(kind: str, first_id: int, rows: int, **columns: Any) -> Any:
        array = pgm.initialize_array(pgm.DatasetType.input, pgm.ComponentType(kind), rows)
        for name, values in {"id": first_id + np.arange(rows), **columns}.items():
            array[name] = values
        return array

    ends = {"from_node": feeder.parent[1:], "to_node": np.arange(1, count), "from_status": 1, "to_status": 1}
    powers = {"p_specified": feeder.p_load * 1e7, "q_specified": feeder.q_load * 1e7}
    network: Any = {
        "node": table("node", 0, count, u_rated=BASE_KV * 1e3),
        "line": table("line", 100, count - 1, **ends, r1=feeder.r[1:] * ohms, x1=feeder.x[1:] * ohms, c1=0, tan1=0),
        "sym_load": table("sym_load", 200, count, node=np.arange(count), status=1, type=0, **powers),
        "source": table("source", 300, 1, node=0, status=1, u_ref=1.0, sk=1e20),
    }
    model: Any = pgm.PowerGridModel(network)
    site = np.random.default_rng(0).uniform(2e6, 5e6, (cases, 1))
    update = {"sym_load": {"id": np.full((cases, 1), 221, np.int32), "p_specified": site}}

    def work() -> int:
        options = {"error_tolerance": 1e-6, "threading": -1, "output_component_types": {"node": ["u_pu"]}}
        model.calculate_power_flow(update_data=update, calculation_method=method, **options)
        return cases

    return work


def memory() -> Iterator[Row]:
    for task, envs in (("Overswing", 1024), ("FieldSite", 256)):
        yield row(f"Peak memory with {envs} `{task}` envs", "", batch_memory_mb(task, envs), 600, " MB", at_most=True)


def batch_memory_mb(task: str, envs: int) -> float:
    """From Linux's own count, since `getrusage` would report the parent's peak."""
    code = (
        f"import dcvolt_gym; envs = dcvolt_gym.make_vec('{task}', {envs}); envs.reset(seed=0)\n"
        "for _ in range(1300): envs.step(envs.action_space.sample())\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    return (
        int(subprocess.check_output([sys.executable, "-c", code])) * 1024 / 1e6 if sys.platform == "linux" else np.nan
    )


def sized_run(buses: int, duration_s: int, physics: str) -> int:
    """Build a scenario on a random tree, and play one episode in 16 envs."""
    rng, order = np.random.default_rng(0), np.arange(buses)
    parent = np.r_[-1, rng.integers(order[1:])]
    line, load = np.where(order, 0.01, 0.0), np.where(order, 0.3 / buses, 0.0)
    feeder = Feeder("tree", tuple(range(buses)), parent, line, line, load, load / 2, order, 10.0)
    scenario = dcvolt_gym.Scenario.model_validate(
        {
            "feeder": feeder,
            "physics": physics,
            "sites": [{"bus": 20, "profile": "h200", "peak_mw": 2}],
            "inverters": {"buses": list(range(13, 21)), "ratings_mva": 2},
            "timing": {"duration_s": duration_s},
        }
    )
    return one_episode(scenario)


def one_episode(scenario: dcvolt_gym.Scenario) -> int:
    envs = dcvolt_gym.make_vec(scenario, 16)
    envs.reset(seed=0)
    for actions in np.random.default_rng(0).uniform(-1, 1, (scenario.timing.steps, 16, 8)):
        envs.step(actions)
    return 1


def scaling() -> Iterator[Row]:
    for what, small, large in (
        ("1,000 to 10,000 buses, linear", (1000, 120, "linear"), (10_000, 120, "linear")),
        ("1,000 to 10,000 buses, AC", (1000, 40, "ac"), (10_000, 40, "ac")),
        ("1,200 to 12,000 s", (33, 1200, "linear"), (33, 12_000, "linear")),
    ):
        yield from growth(what, partial(sized_run, *small), partial(sized_run, *large), 12)
    if importlib.util.find_spec("dss"):
        few, many = (generated_scenario(sections, 60) for sections in (SECTIONS, 10 * SECTIONS + 9))
        sizes = f"{len(few.grid):,} to {len(many.grid):,} nodes, three phases"
        yield from growth(sizes, partial(one_episode, few), partial(one_episode, many), 15)


def growth(what: str, small: Work, large: Work, target: float) -> Iterator[Row]:
    quick, slow = best_rates(small, large)
    yield row(f"{what}: time", f"{1 / quick:.3f} to {1 / slow:.3f} s", quick / slow, target, at_most=True)
    less, more = peak_mb(small), peak_mb(large)
    yield row(f"{what}: memory", f"{less:.1f} to {more:.1f} MB", more / less, target, at_most=True)


def peak_mb(work: Work) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def logs() -> Iterator[Row]:
    from log_speed import measure_log_speed

    day = measure_log_speed()
    yield row("Reading a day of 8 GPUs at 10 Hz: time", f"{day.rows:,} rows", day.seconds, 15, " s", at_most=True)
    yield row(
        "Reading a day of 8 GPUs at 10 Hz: memory",
        f"{day.file_mb:.0f} MB of text",
        day.peak_mb,
        2000,
        " MB",
        at_most=True,
    )


def training_share() -> Iterator[Row]:
    if not importlib.util.find_spec("sb3_contrib"):
        return
    import torch

    from dcvolt_gym.learn.recipe import load_recipe, recipe_path
    from dcvolt_gym.learn.sb3 import Sb3Trainer
    from dcvolt_gym.sim.plant import Plant

    torch.set_num_threads(1)
    recipe = load_recipe(recipe_path("ppo"))
    trainer = Sb3Trainer(recipe, [Plant(dcvolt_gym.load_scenario(task)) for task in recipe.tasks], 0)
    trainer.update(recipe.learning_rate)
    env, spent = trainer.model.env.unwrapped, [0.0]
    step = env.step_wait

    def timed_step() -> Any:
        began, result = time.process_time(), step()
        spent[0] += time.process_time() - began
        return result

    env.step_wait, began = timed_step, time.process_time()
    steps = sum(trainer.update(recipe.learning_rate) for _ in range(10))
    total = time.process_time() - began
    yield Row(
        "The env's share of `ppo`'s training time", f"{steps / total:,.0f} steps/s in all", f"{spent[0] / total:.0%}"
    )


def torchrl() -> Iterator[Row]:
    from torchrl_speed import ENVS, collecting

    if work := collecting():
        yield row(f"TorchRL's collector, {ENVS} envs", "random actions", best_rates(work)[0], 50_000, " steps/s")


RATIOS = (cartpole, field, threads, networks)  # these are measured without AVX-512 too
TABLES: dict[str, Any] = {
    "main": (*RATIOS, first_step, bench),
    "more": (forms, power_flow, memory, scaling, imports, logs, training_share, torchrl),
}
PARTS = {part.__name__: part for parts in TABLES.values() for part in parts}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["main"], help=", ".join([*TABLES, *PARTS]))
    parser.add_argument("--write", action="store_true", help="replace the tables in docs/speed.md")
    parser.add_argument("--json", action="store_true", help="print the rows alone, as one line of JSON")
    options = parser.parse_args()
    known = [*TABLES] if options.write else [*TABLES, *PARTS]
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"there is no {', '.join(unknown)}{' to write' * options.write}. Choose from: {', '.join(known)}.")
    for name in options.names:
        parts = TABLES.get(name) or [PARTS[name]]
        with threadpool_limits(1):
            rows = [each for part in parts for each in part()]
        if options.json:
            print(json.dumps(rows))
        else:
            again = [part.__name__ for part in parts if part in RATIOS and has_avx512()]
            show(rows, measured_without_avx512(again) if again else [], name if options.write else None)


def measured_without_avx512(parts: list[str]) -> list[Row]:
    output = subprocess.check_output([sys.executable, __file__, "--json", *parts], env=without_avx512(), text=True)
    return [Row(*each) for line in output.splitlines() for each in json.loads(line)]


if __name__ == "__main__":
    main()
