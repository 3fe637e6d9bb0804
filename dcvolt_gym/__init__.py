"""Voltage control on feeders that serve AI-training data centers.

The public Python interface is the names here, and in `dcvolt_gym.learn` these: `export`, `vec_env.make_vec_env`,
`torchrl_env.TorchRLEnv` and `differentiable_env.DifferentiableEnv`. The rest may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dcvolt_gym.envs.registration import make, make_vec, parallel_env, register
from dcvolt_gym.support.errors import InputError, Notice

if TYPE_CHECKING:
    from dcvolt_gym.bench.evaluation import evaluate
    from dcvolt_gym.control.learned.aided_policy import as_policy
    from dcvolt_gym.control.learned.features import LocalFeatures
    from dcvolt_gym.control.learned.sb3_policy import from_sb3
    from dcvolt_gym.control.loading.lookup import make_policy
    from dcvolt_gym.control.policy import Context, NotApplicable, Policy, per_agent
    from dcvolt_gym.envs.wrappers import with_features
    from dcvolt_gym.grid.readers import read_feeder
    from dcvolt_gym.loads.logs import read_trace
    from dcvolt_gym.sim.scenario import Scenario
    from dcvolt_gym.sim.tasks import load_scenario

__all__ = [
    "Context",
    "InputError",
    "LocalFeatures",
    "NotApplicable",
    "Notice",
    "Policy",
    "Scenario",
    "as_policy",
    "evaluate",
    "from_sb3",
    "load_scenario",
    "make",
    "make_policy",
    "make_vec",
    "parallel_env",
    "per_agent",
    "read_feeder",
    "read_trace",
    "with_features",
]

# These need Numba, pydantic or polars, so they are imported on first use.
_LAZY = {
    "bench.evaluation": ("evaluate",),
    "control.learned.aided_policy": ("as_policy",),
    "control.learned.features": ("LocalFeatures",),
    "control.loading.lookup": ("make_policy",),
    "control.policy": ("Context", "NotApplicable", "Policy", "per_agent"),
    "control.learned.sb3_policy": ("from_sb3",),
    "envs.wrappers": ("with_features",),
    "grid.readers": ("read_feeder",),
    "loads.logs": ("read_trace",),
    "sim.scenario": ("Scenario",),
    "sim.tasks": ("load_scenario",),
}


def __getattr__(name: str) -> Any:
    if name == "learn":
        return importlib.import_module(f"{__name__}.learn")
    for module, names in _LAZY.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


register()
del register
