"""Record any policy as a Minari data set, for offline RL: python examples/minari_dataset.py

Needs `minari[create,hdf5]`. Minari keeps it under `~/.minari/datasets`, or where MINARI_DATASETS_PATH says.
"""

import minari

import dcvolt_gym


def main(task: str = "FieldSite", name: str = "volt-var", episodes: int = 10) -> None:
    """`name` is anything that `make_policy` takes. Each step's violation and effort are kept in `infos`."""
    env = minari.DataCollector(dcvolt_gym.make(task, step_info=True), record_infos=True)
    policy = dcvolt_gym.make_policy(name, task)
    for seed in range(episodes):
        observation, ended = env.reset(seed=seed)[0], False
        policy.reset(env.unwrapped.context)
        while not ended:
            action = policy.act(observation[None])[0].astype("float32")
            observation, _, terminated, truncated, _ = env.step(action)
            ended = terminated or truncated
    dataset = env.create_dataset("dcvolt/recorded-v0", algorithm_name=name, description=f"{name} on {task}")
    print(f"{dataset.total_steps} steps, with violation {dataset[0].infos['violation'].sum():.3g} in the first episode")


if __name__ == "__main__":
    main()
