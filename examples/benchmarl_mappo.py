"""A dcvolt-gym task in BenchMARL, with its MAPPO: python examples/benchmarl_mappo.py

BenchMARL needs an older TorchRL, so give it a virtual environment of its own. This logs to CSV files only.
"""

from collections.abc import Callable
from typing import Any

from benchmarl.algorithms import MappoConfig
from benchmarl.environments import TaskClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig
from torchrl.data import Composite

from dcvolt_gym.learn.torchrl_env import TorchRLEnv


class VoltageTask(TaskClass):
    """`name` is a task or a scenario file, and `config` holds keywords of `TorchRLEnv`."""

    def get_env_fun(self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any) -> Callable[[], Any]:
        def make() -> TorchRLEnv:
            env = TorchRLEnv(self.name, num_envs, **self.config)
            env.set_seed(seed)
            return env

        return make

    def supports_continuous_actions(self) -> bool:
        return True

    def supports_discrete_actions(self) -> bool:
        return False

    def max_steps(self, env: Any) -> int:
        return env.feeders.max_episode_steps

    def has_render(self, env: Any) -> bool:
        return False

    def group_map(self, env: Any) -> dict[str, list[str]]:
        return env.group_map

    def observation_spec(self, env: Any) -> Any:
        return Composite(agents=env.full_observation_spec_unbatched["agents"])

    def state_spec(self, env: Any) -> Any:
        return Composite(state=env.full_observation_spec_unbatched["state"])

    def action_spec(self, env: Any) -> Any:
        return env.full_action_spec_unbatched

    def info_spec(self, env: Any) -> None:
        return None

    def action_mask_spec(self, env: Any) -> None:
        return None

    @staticmethod
    def env_name() -> str:
        return "dcvolt"


def main(task: str = "Overswing", rollouts: int = 20, duration_s: int = 600) -> None:
    config = ExperimentConfig.get_from_yaml()
    config.loggers, config.render, config.save_folder = ["csv"], False, "."
    config.on_policy_n_envs_per_worker, config.on_policy_n_minibatch_iters = 16, 2
    config.on_policy_collected_frames_per_batch = config.evaluation_interval = 16 * duration_s
    config.max_n_frames = rollouts * config.on_policy_collected_frames_per_batch
    voltage = VoltageTask(task, {"reward": "local", "features": True, "duration_s": duration_s})
    experiment = Experiment(voltage, MappoConfig.get_from_yaml(), MlpConfig.get_from_yaml(), seed=0, config=config)
    experiment.run()
    print(f"mean return {experiment.mean_return:.3g}")


if __name__ == "__main__":
    main()
