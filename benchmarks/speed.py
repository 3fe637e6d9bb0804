"""Speed beside Gymnasium's CartPole, power-grid-model and OpenDSS, in one run: python benchmarks/speed.py

Times are CPU time on one core, through the public APIs, with resets and episode generation included and random actions
drawn beforehand. Peers take turns, and each keeps its best round. Threads and start-up are wall time.
"""

import importlib.util
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from log_speed import measure_log_speed
from network_speed import SAMPLES, SECONDS, OpenDSSReplay, generated_scenario
from threadpoolctl import threadpool_limits
from torchrl_speed import ENVS, collecting

import dcvolt_gym
from dcvolt_gym.cli.output import print_table
from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.grid.radial.case33bw import BASE_KV, case33bw

ROUNDS = 8
STEPS = 1200  # one episode
SECTIONS = 27  # of the generated three-phase feeder, which then has 279 nodes
LINEAR_TASKS = ("Campus", "Solar", "Churn", "Sensors")
FIELD_BATCHES = (("FieldSite", 256), ("FieldTaps", 32), ("AC", 256))
Work = Callable[[], int]  # does something, and says how many steps or solves that was
Row = tuple[str, str, str, str, str]


def best_rates(*works: Work, clock: Callable[[], float] = time.process_time, rounds: int = ROUNDS) -> list[float]:
    rates = np.zeros((rounds + 1, len(works)))
    for turn in rates:
        for index, work in enumerate(works):
            began = clock()
            turn[index] = work() / (clock() - began)
    return [float(rate) for rate in rates[1:].max(axis=0)]  # the first round warms up


def row(what: str, measured: str, value: float, target: float, unit: str = "x", *, at_most: bool = False) -> Row:
    met = value <= target if at_most else value >= target
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.2f}"
    return what, measured, f"{shown}{unit}", f"{'<=' if at_most else '>='} {target:g}{unit}", "yes" if met else "NO"


def single(env: Any, steps: int = 20 * STEPS) -> Work:
    actions = [env.action_space.sample() for _ in range(steps)]

    def work() -> int:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return work


def batched(envs: Any, steps: int = STEPS, per_step: int = 1) -> Work:
    actions = [envs.action_space.sample() for _ in range(steps)]

    def work() -> int:
        envs.reset(seed=0)
        for action in actions:
            envs.step(action)
        return int(steps * envs.num_envs * per_step)

    return work


def parallel(env: Any, episodes: int = 10) -> Work:
    actions = [{agent: env.action_space(agent).sample() for agent in env.possible_agents} for _ in range(STEPS)]

    def work() -> int:
        for episode in range(episodes):
            env.reset(seed=episode)
            for action in actions:
                env.step(action)
        return episodes * STEPS

    return work


def closed_loop(envs: Any, name: str) -> Work:
    policy = dcvolt_gym.make_policy(name)

    def work() -> int:
        observations, _ = envs.reset(seed=0)
        policy.reset(envs.unwrapped.context)
        for _ in range(STEPS):
            observations, *_ = envs.step(policy.act(observations))
        return int(STEPS * envs.num_envs)

    return work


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


def throughput() -> Iterator[Row]:
    overswing = "dcvolt/Overswing-v0"
    ours, peer, agents = best_rates(
        single(gymnasium.make(overswing)),
        single(gymnasium.make("CartPole-v1")),
        parallel(dcvolt_gym.parallel_env(overswing)),
    )
    yield row("Overswing / CartPole-v1", f"{ours:,.0f} / {peer:,.0f} steps/s", ours / peer, 1.5)
    yield row("PettingZoo form / single env", f"{agents:,.0f} steps/s", agents / ours, 0.25)

    envs = gymnasium.make_vec(overswing, 1024)
    ours, peer, loop = best_rates(
        batched(envs), batched(gymnasium.make_vec("CartPole-v1", 1024)), closed_loop(envs, "switching")
    )
    yield row("Overswing / CartPole, 1024 envs", f"{ours:,.0f} / {peer:,.0f} steps/s", ours / peer, 0.35)
    yield row("  its process's peak memory", "", batch_memory_mb("Overswing", 1024), 600, " MB", at_most=True)
    yield row("switching in the loop / bare env", f"{loop:,.0f} steps/s", loop / ours, 0.5)

    others = [batched(dcvolt_gym.make_vec(task, 1024)) for task in LINEAR_TASKS]
    ours, *rates = best_rates(batched(envs), *others)
    slowest, task = min(zip(rates, LINEAR_TASKS, strict=True))
    yield row(f"Slowest linear task, {task} / Overswing", f"{slowest:,.0f} steps/s", slowest / ours, 0.5)

    one = batched(dcvolt_gym.make_vec("AC", 256), per_step=10)
    if importlib.util.find_spec("power_grid_model"):
        ours, *peers = best_rates(one, *map(power_grid_model, ("iterative_current", "newton_raphson")))
        yield row("AC, 256 envs / power-grid-model", f"{ours:,.0f} / {max(peers):,.0f} solves/s", ours / max(peers), 35)
    else:
        yield "AC, 256 envs", f"{best_rates(one)[0]:,.0f} solves/s", "", "needs the dev extra", ""


def threads() -> Iterator[Row]:
    for task in ("AC", "FieldSite"):
        works = (batched(dcvolt_gym.make_vec(task, 256, threads=count)) for count in (1, 2))
        alone, shared = best_rates(*works, clock=time.perf_counter)
        yield row(f"{task}, two threads / one", f"{shared:,.0f} / {alone:,.0f} steps/s", shared / alone, 1.6)


def field() -> Iterator[Row]:
    ours, taps, peer = best_rates(*(batched(dcvolt_gym.make_vec(task, envs)) for task, envs in FIELD_BATCHES))
    yield row("FieldSite / AC, 256 envs", f"{ours:,.0f} / {peer:,.0f} steps/s", ours / peer, 0.35)
    yield row("  its process's peak memory", "", batch_memory_mb("FieldSite", 256), 600, " MB", at_most=True)
    yield "FieldTaps, 32 envs", f"{taps:,.0f} steps/s", "", "", ""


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
        ("1,000 to 10,000 buses", (1000, 120, "linear"), (10_000, 120, "linear")),
        ("  on AC", (1000, 40, "ac"), (10_000, 40, "ac")),
        ("1,200 to 12,000 s", (33, 1200, "linear"), (33, 12_000, "linear")),
    ):
        yield from growth(what, partial(sized_run, *small), partial(sized_run, *large), 12)


def growth(what: str, small: Work, large: Work, target: float) -> Iterator[Row]:
    quick, slow = best_rates(small, large)
    yield row(f"{what}: time", f"{1 / quick:.3f} to {1 / slow:.3f} s", quick / slow, target, at_most=True)
    less, more = peak_mb(small), peak_mb(large)
    yield row(f"{what}: memory", f"{less:.1f} to {more:.1f} MB", more / less, target, at_most=True)


def networks() -> Iterator[Row]:
    if not importlib.util.find_spec("dss"):
        yield "Three phases / OpenDSS", "", "", "needs the opendss extra", ""
        return
    scenario = generated_scenario(SECTIONS)
    replay, nodes = OpenDSSReplay(SECTIONS, scenario), len(scenario.grid)
    many, one, peer = best_rates(
        batched(dcvolt_gym.make_vec(scenario, 64), SECONDS, SAMPLES), single(dcvolt_gym.make(scenario), SECONDS), replay
    )
    for what, ours, target in (("64 envs", many, 10), ("one env", one * SAMPLES, 2)):
        yield row(f"{nodes} nodes, {what} / OpenDSS", f"{ours:,.0f} / {peer:,.0f} solves/s", ours / peer, target)
    yield row(
        "  their largest difference", "every node and sample", replay.largest_difference() * 1e6, 1, "e-6", at_most=True
    )
    small, large = (generated_scenario(sections, 60) for sections in (SECTIONS, 10 * SECTIONS + 9))
    sizes = f"{len(small.grid):,} to {len(large.grid):,} nodes"
    yield from growth(sizes, partial(one_episode, small), partial(one_episode, large), 15)


def peak_mb(work: Work) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def start_up() -> Iterator[Row]:
    def first_step(task: str) -> list[str]:
        return ["-c", f"import dcvolt_gym; env = dcvolt_gym.make('{task}'); env.reset(); env.step([0] * 8)"]

    for what, arguments, cold, target in (
        ("import dcvolt_gym", ["-c", "import dcvolt_gym"], False, 0.5),
        ("dcvolt --help", ["-m", "dcvolt_gym", "--help"], False, 0.5),
        ("first step, warm cache", first_step("Overswing"), False, 2),
        ("first step, cold cache", first_step("Overswing"), True, 10),
        ("  of FieldSite", first_step("FieldSite"), True, 10),
    ):
        (rate,) = best_rates(partial(launch, arguments, cold), clock=time.perf_counter, rounds=2 if cold else ROUNDS)
        yield row(what, "a new process", 1 / rate, target, " s", at_most=True)


def launch(arguments: list[str], cold: bool) -> int:
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | ({"DCVOLT_CACHE": empty} if cold else {})
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=environment)
    return 1


def logs() -> Iterator[Row]:
    day = measure_log_speed()
    yield row("A day of 8 GPUs at 10 Hz: time", f"{day.rows:,} rows", day.seconds, 15, " s", at_most=True)
    yield row(
        "A day of 8 GPUs at 10 Hz: memory", f"{day.file_mb:.0f} MB of text", day.peak_mb, 2000, " MB", at_most=True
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
    yield "Env's share of ppo's training", f"{steps / total:,.0f} steps/s in all", f"{spent[0] / total:.0%}", "", ""


def torchrl() -> Iterator[Row]:
    if work := collecting():
        yield row(f"TorchRL's collector, {ENVS} envs", "random actions", best_rates(work)[0], 50_000, " steps/s")


PARTS = {
    part.__name__: part
    for part in (throughput, threads, field, scaling, networks, start_up, logs, training_share, torchrl)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"There is no part {', '.join(unknown)}. Choose from: {', '.join(PARTS)}.")
    with threadpool_limits(1):
        rows = [each for name in sys.argv[1:] or PARTS for each in PARTS[name]()]
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    print_table(machine, ["What", "Measured", "Result", "Target", "Met"], rows, text_columns=2)
