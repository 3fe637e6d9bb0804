"""PPO, recurrent PPO, MAPPO and SAC from Stable-Baselines3, one rollout at a time."""

from collections.abc import Sequence
from typing import Any

from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvObs, VecEnvStepReturn, VecEnvWrapper

from dcvolt_gym.envs.aids import logarithmic
from dcvolt_gym.learn.exporting import actor_of
from dcvolt_gym.learn.mappo import MAPPO, CentralCriticPolicy, TwinVecEnv
from dcvolt_gym.learn.recipe import Recipe
from dcvolt_gym.learn.recurrent import WholeSequencePolicy
from dcvolt_gym.learn.trainer import ACTIVATIONS, Trainer
from dcvolt_gym.learn.vec_env import FeederVecEnv
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats32
from dcvolt_gym.support.errors import InputError

ALGORITHMS: dict[str, tuple[Any, Any, type[FeederVecEnv]]] = {
    "ppo": (PPO, "MlpPolicy", FeederVecEnv),
    "ppo-lstm": (RecurrentPPO, WholeSequencePolicy, FeederVecEnv),
    "mappo": (MAPPO, CentralCriticPolicy, TwinVecEnv),
    "sac": (SAC, "MlpPolicy", FeederVecEnv),
}
SAC_STEPS_PER_UPDATE = 16


class _ShapedReward(VecEnvWrapper):
    """Scales rewards, and tames the rare huge penalties (a bad start, a spike) so that they do not drown the rest."""

    def __init__(self, venv: VecEnv, scale: float, floor: float) -> None:
        super().__init__(venv)
        self._scale, self._floor = scale, floor

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, self._floor * logarithmic(-rewards * (self._scale / self._floor)), dones, infos


class Sb3Trainer(Trainer):
    def __init__(self, recipe: Recipe, plants: Sequence[Plant], seed: int) -> None:
        algorithm, policy, env_class = ALGORITHMS[recipe.algorithm]
        env = env_class(plants, recipe.envs, recipe.wiring, recipe.reward)
        env.staggered = True
        options = dict(recipe.options)
        network = {"net_arch": list(recipe.hidden), "activation_fn": ACTIVATIONS[recipe.activation]}
        network |= options.pop("policy_kwargs", {})
        shaped = _ShapedReward(env, recipe.reward_scale, recipe.reward_floor)
        try:
            self.model = algorithm(policy, shaped, policy_kwargs=network, seed=seed, device="cpu", **options)
        except (TypeError, ValueError, AssertionError) as error:
            raise InputError(f"{algorithm.__name__} refuses the recipe's [options]: {error}") from error
        self.model.set_logger(Logger(None, []))
        self._is_sac, self._feeders = recipe.algorithm == "sac", len(plants) * recipe.envs
        self.tensors = dict(self.model.policy.named_parameters())
        if self._is_sac:
            self.optimizers = [self.model.actor.optimizer, self.model.critic.optimizer]
            if self.model.ent_coef_optimizer is not None:
                self.tensors["log_ent_coef"] = self.model.log_ent_coef
                self.optimizers.append(self.model.ent_coef_optimizer)
        else:
            self.optimizers = [self.model.policy.optimizer]

    def update(self, learning_rate: float) -> int:
        model, before = self.model, self.model.num_timesteps
        model.lr_schedule = lambda _: learning_rate
        model.learn(model.n_envs * (SAC_STEPS_PER_UPDATE if self._is_sac else 1), reset_num_timesteps=False)
        return int((model.num_timesteps - before) // model.n_envs * self._feeders)

    def export(self) -> tuple[dict[str, Any], dict[str, Floats32]]:
        fields, weights = actor_of(self.model.policy)
        del fields["activation"]  # the recipe names it
        return fields, weights
