"""TorchRL's collector over the native env, for benchmarks/speed.py."""

import importlib.util
from collections.abc import Callable

ENVS = 256
STEPS = 1200  # one episode, so that its resets are counted


def collecting() -> Callable[[], int] | None:
    """Work that collects an episode of each Overswing env with random actions, or None without TorchRL."""
    if not importlib.util.find_spec("torchrl"):
        return None
    import torch
    from torchrl.collectors import Collector

    from dcvolt_gym.learn.torchrl_env import TorchRLEnv

    torch.set_num_threads(1)
    env = TorchRLEnv("Overswing", ENVS, reward="local")
    env.set_seed(0)
    batches = iter(Collector(env, None, frames_per_batch=ENVS * STEPS // 10))
    return lambda: sum(next(batches).numel() for _ in range(10))
