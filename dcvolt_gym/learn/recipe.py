"""A training recipe: everything but the seed that decides what is learned."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dcvolt_gym.control.learned.network import BATTERY_FOLDER
from dcvolt_gym.control.learned.wiring import Wiring
from dcvolt_gym.control.loading.lookup import LEARNED
from dcvolt_gym.support.errors import InputError, suggest
from dcvolt_gym.support.paths import shipped
from dcvolt_gym.support.settings import Positive, Settings, Share, read_toml, validate

FORMAT_VERSION = 1
Count = Annotated[int, Field(ge=1)]


class Adapting(Settings):
    """What replaces a recipe's own figures when training starts from a trained policy."""

    budget_s: Positive  # of one core, by an estimate from the tasks' sizes; it sets the steps
    envs: Count
    rounds: Count
    learning_rate: Positive


class Recipe(Settings):
    algorithm: Literal["ppo", "sac", "ppo-lstm", "mappo", "bptt", "adjoint"]
    tasks: Annotated[tuple[str, ...], Field(min_length=1)]
    steps: Count  # control steps, summed over all feeders
    envs: Count  # feeders for each task
    rounds: Count = 10  # after each the policy is validated and a checkpoint written
    validation_episodes: Count = 32
    wiring: Wiring
    hidden: tuple[Count, ...]
    activation: Literal["tanh", "relu"] = "tanh"
    learning_rate: Positive  # falls in a straight line to `final_rate_share` of this
    final_rate_share: Share = 0.05
    reward: Literal["team", "local"] = "team"
    reward_scale: Positive = 1.0
    reward_floor: Positive = 1e9  # scaled rewards below minus this grow only logarithmically
    options: dict[str, Any] = Field(default_factory=dict)  # the algorithm's own keywords
    validation_tasks: tuple[str, ...] = ()  # those of `tasks` that choose the round to keep; by default all
    adapting: Adapting | None = None

    @property
    def is_model_based(self) -> bool:
        return self.algorithm in ("bptt", "adjoint")

    @model_validator(mode="after")
    def _check_wiring(self) -> Self:
        wiring, is_central = self.wiring, self.wiring.track == "central"
        needs = {
            'wiring.steers = "inverters" or "batteries", one at a time': self.is_model_based and wiring.steers == "all",
            "a wiring.residual for batteries": self.is_model_based
            and wiring.steers == "batteries"
            and not wiring.residual,
            'wiring.track = "local"': is_central and (self.is_model_based or self.algorithm == "mappo"),
            "features as wiring.inputs": self.is_model_based and wiring.inputs == "raw",
            "wiring.frames = 1, as its features hold the past": self.is_model_based and wiring.frames > 1,
            "no wiring.residual.rule": self.is_model_based and wiring.residual and wiring.residual.rule,
            'reward = "team" on the central track': is_central and self.reward == "local",
            "an even number of envs, which it plays in pairs": self.algorithm == "mappo" and self.envs % 2,
        }
        if unmet := [need for need, is_unmet in needs.items() if is_unmet]:
            raise ValueError(f"{self.algorithm} needs {', and '.join(unmet)}.")
        return self


def recipe_path(agent: str) -> Path:
    """Find the recipe of a shipped agent or of its batteries (`mappo/battery`), or take `agent` as a file's path."""
    if (
        agent.removesuffix(f"/{BATTERY_FOLDER}") in LEARNED
        and (path := shipped("baselines", agent, "recipe.toml")).is_file()
    ):
        return path
    if not Path(agent).suffix:
        raise InputError(f"There is no agent '{agent}'. {suggest(agent, LEARNED)} Or give a recipe file.")
    return Path(agent)


def load_recipe(path: Path, **changes: Any) -> Recipe:
    table = read_toml(path, "recipe", FORMAT_VERSION)
    return validate(Recipe, {**table, **{key: value for key, value in changes.items() if value}}, str(path))
