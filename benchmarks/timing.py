"""Work to time through the public APIs, and the rows that benchmarks/speed.py makes of it."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import dcvolt_gym

ROUNDS = 6
STEPS = 1200  # one episode
Work = Callable[[], int]  # does something, and says how many steps or solves that was


class Row(NamedTuple):
    what: str
    measured: str
    result: str = ""
    target: str = ""
    met: bool = True


def row(what: str, measured: str, value: float, target: float, unit: str = "x", *, at_most: bool = False) -> Row:
    met = value <= target if at_most else value >= target
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 4 else f"{value:.2f}"
    return Row(what, measured, f"{shown}{unit}", f"at {'most' if at_most else 'least'} {target:,g}{unit}", bool(met))


def ratio(what: str, ours: float, peer: float, target: float, unit: str = "steps/s") -> Row:
    return row(what, f"{float(f'{ours:.3g}'):,.0f} against {float(f'{peer:.3g}'):,.0f} {unit}", ours / peer, target)


def best_rates(*works: Work, clock: Callable[[], float] = time.process_time, rounds: int = ROUNDS) -> list[float]:
    """Do the works in turns, and return each one's best rate. That leaves out a first round that compiles."""
    rates = np.zeros((rounds, len(works)))
    for turn in rates:
        for index, work in enumerate(works):
            began = clock()
            turn[index] = work() / (clock() - began)
    return [float(rate) for rate in rates.max(axis=0)]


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
