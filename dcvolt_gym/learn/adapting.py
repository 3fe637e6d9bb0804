"""Training that starts from a trained policy: `dcvolt train --from`."""

import hashlib
from collections.abc import Sequence

from dcvolt_gym.control.learned.network import Learned, load_learned
from dcvolt_gym.control.learned.training_range import GENERAL_INPUTS
from dcvolt_gym.control.loading.lookup import trained_runs
from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.learn.recipe import Recipe
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.errors import InputError

# Microseconds for one control step of one env, as measured: in all, for each inverter, and for each node and sample.
STEP_US, INVERTER_US = 6.0, 1.8
NODE_US = {"linear": 0.003, "radial": 0.013, "network": 0.04}


def adapted_recipe(recipe: Recipe, plants: Sequence[Plant], name: str, *, keep_steps: bool) -> tuple[Recipe, Learned]:
    """The recipe for a short run on these plants, and the policy that it starts from."""
    if recipe.adapting is None or recipe.algorithm != "adjoint":
        raise InputError("--from needs generalist, or a copy of its recipe with the [adapting] table. Train that.")
    if not (runs := trained_runs(name)):
        raise InputError(f"--from is '{name}', which is no trained policy. Give generalist, or a folder of it.")
    start = load_learned(runs[0])
    wiring = start.description.wiring
    if wiring.inputs not in GENERAL_INPUTS or wiring.track != "local" or wiring.frames > 1 or start.description.lstm:
        raise InputError(f"{name} has another wiring than any generalist. Give generalist, or a folder of it.")
    # The network keeps its own shape, so that the generalist of an earlier release can be adapted too.
    changes = recipe.adapting.model_dump(exclude={"budget_s"}) | {
        "wiring": wiring,
        "activation": start.description.activation,
        "hidden": tuple(len(start.weights[f"bias_{depth}"]) for depth in range(start.description.layers - 1)),
    }
    if not keep_steps:
        # An estimate and not the clock, so that the same command always gives the same weights.
        step_us = sum(map(_step_us, plants)) / len(plants)
        changes["steps"] = max(round(recipe.adapting.budget_s * 1e6 / step_us), 1)
    options = {key: value for key, value in recipe.options.items() if key not in ("envs", "weights")}
    return recipe.model_copy(update={**changes, "options": options}), start


def weights_digest(policy: Learned) -> str:
    return hashlib.sha256(b"".join(policy.weights[name].tobytes() for name in sorted(policy.weights))).hexdigest()[:16]


def _step_us(plant: Plant) -> float:
    feeder = plant.skeleton.feeder
    kind = "linear" if plant.skeleton.physics.linear else "network" if isinstance(feeder, Network) else "radial"
    return STEP_US + INVERTER_US * plant.inverters + NODE_US[kind] * len(feeder) * plant.samples_per_step
