"""Random, extreme and bang-bang actions on every task: python benchmarks/soak.py [STEPS]

Fails on a NaN, an observation outside its space, a `q` past a rating, or memory that grows.
"""

import sys
import tracemalloc
from typing import Any

import gymnasium
import numpy as np

import dcvolt_gym
from dcvolt_gym.sim.tasks import Task
from dcvolt_gym.support.paths import task_names

ENVS = 64
GROWTH_MB = 0.5
FEEDER_SPREAD_MB = 1.5  # generated feeders differ in size, so the memory that a batch of them holds wanders


def soak(task: Task, steps: int) -> dict[str, float]:
    """`steps` for each env. Returns what was seen."""
    envs: Any = dcvolt_gym.make_vec(task, ENVS, autoreset_mode=gymnasium.vector.AutoresetMode.SAME_STEP)
    simulator = envs._simulator  # observations clip q, so they could not show a fault
    rng, shape = np.random.default_rng(0), envs.action_space.shape
    kind = np.arange(ENVS)[:, None] % 4
    held, episodes, collapses, settled_mb = np.ones(shape), 0, 0, 0.0
    tracemalloc.start()
    try:
        envs.reset(seed=0)
        ratings = envs.context.only("inverter").ratings
        for step in range(steps):
            if step % 150 == 0:  # long enough to reach every rating
                held = rng.choice([-1.0, 1.0], shape)
                held[::8] = held[::8, :1]
            extreme = rng.choice([-np.inf, -1e300, -7.0, 0.0, 5e-324, 7.0, np.inf], shape)
            actions = np.choose(kind, [held, rng.uniform(-1, 1, shape), extreme, (-1) ** step * held])
            observations, rewards, terminated, truncated, _ = envs.step(actions)
            if simulator.plant.varied and (terminated | truncated).any():
                ratings = envs.context.only("inverter").ratings
            _require(bool(np.isfinite(rewards).all()), task, step, "a reward is not finite")
            _require(observations in envs.observation_space, task, step, "an observation is outside its space")
            _require(bool((np.abs(simulator.q) <= ratings).all()), task, step, "a q is past its rating")
            episodes, collapses = episodes + (terminated | truncated).sum(), collapses + terminated.sum()
            if step == steps // 4:
                settled_mb = tracemalloc.get_traced_memory()[0] / 1e6
        growth_mb = tracemalloc.get_traced_memory()[0] / 1e6 - settled_mb
    finally:
        tracemalloc.stop()
    _require(
        growth_mb < GROWTH_MB + FEEDER_SPREAD_MB * simulator.plant.varied,
        task,
        steps,
        f"memory grew by {growth_mb:.1f} MB",
    )
    return {
        "steps": steps * ENVS,
        "episodes": int(episodes),
        "collapses": int(collapses),
        "growth_mb": round(growth_mb, 3),
    }


def _require(holds: bool, task: Task, step: int, fault: str) -> None:
    if not holds:
        raise AssertionError(f"{task}, step {step}: {fault}")


if __name__ == "__main__":
    total = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000
    for name in task_names():
        print(name, soak(name, -(-total // (ENVS * len(task_names())))))
