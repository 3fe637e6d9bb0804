"""A user's program, written against release 0.2.0, that uses what it added. It runs in a copy of the folder 0.2.0."""

import inspect
import json
from pathlib import Path

import gymnasium
import numpy as np
from helpers import dcvolt
from release.common import by_policy, pin, resume_training, store_training, succeeds, surface

import dcvolt_gym

FIELD_TASKS = ("FieldSite", "FieldCampus", "FieldFaults", "FieldTaps")
OWN = ("--task", "family.toml", "--task", "network.toml", "--jobs", 1)
TRAIN = ("train", "recipe.toml", "--task", "family.toml", "--jobs", 1, "--steps", 600, "--seed", 0)
# A later release ships a policy of this name.
BENCH = ("bench", *OWN, "--policy", "mine.py:Mine", "--name", "tuned-switching", "--episodes", 4)
CONTEXT = ("buses", "step_limit", "ratings", "r_self", "x_self", "cycle_s", "droop_gain", "gain_limit", "band")


def listed(table):
    return {name: np.asarray(value).tolist() for name, value in table.items()}


def given_actions(step, shape):
    return (0.2 * np.cos(0.3 * step + np.arange(np.prod(shape)))).reshape(shape).astype(np.float32)


def played(envs, **reset):
    """A whole episode of each env under fixed actions."""
    observations, _ = envs.reset(**reset)
    first, context = observations.tolist(), listed({name: getattr(envs.unwrapped.context, name) for name in CONTEXT})
    returned, over, step = 0.0, np.array(False), 0
    while not over.any():
        observations, rewards, terminated, truncated, _ = envs.step(given_actions(step, envs.action_space.shape))
        returned, over, step = returned + rewards, terminated | truncated, step + 1
    figures = {"first": first, "last": observations, "returned": returned, "steps": step}
    return listed(figures) | {"context": context, "metrics": listed(envs.unwrapped.metrics())}


def field_tasks():
    return {task: played(gymnasium.make_vec(f"dcvolt/{task}-v0", 2, split="test"), seed=1) for task in FIELD_TASKS}


def own_feeders():
    names = ("none", "droop", "switching", "volt-var", "mappo", "ppo-plain", "generalist", "trained", "tuned.json")
    each = [word for name in names for word in ("--policy", name)]
    succeeds("feeder", "export", "family.toml", "--episode", 1, "--seed", 2, "--split", "train", "--out", "episode")
    return {
        "family": played(dcvolt_gym.make_vec("family.toml", 2), seed=0, options={"episode": 3}),
        "network": played(dcvolt_gym.make_vec("network.toml", 1), seed=0),
        "exported": dcvolt("run", "episode/scenario.toml", "--policy", "droop", "--episodes", 1, "--json").json,
        "run family": dcvolt("run", "family.toml", *each, "--episodes", 2, "--json").json,
        "run network": dcvolt("run", "network.toml", *each, "--episodes", 2, "--time-limit", 60, "--json").json,
        "feeder info": dcvolt("feeder", "info", "feeder.dss", "--json").json | {"notes": "any"},
    }


def many_agents():
    from dcvolt_gym.learn.torchrl_env import TorchRLEnv

    envs = dcvolt_gym.make_vec("family.toml", 2, reward="local", step_info=True, split="validation")
    found = {"batch": played(envs, seed=0, options={"episode": [4, 7]})}
    envs.reset(seed=0)
    *_, info = envs.step(given_actions(0, envs.action_space.shape))
    found["step"] = listed({**info, "state": envs.unwrapped.state(), "space": envs.unwrapped.state_space.shape})

    agents = dcvolt_gym.parallel_env("network.toml", reward="local", step_info=True, max_cycles=5)
    agents.reset(seed=0, options={"episode": 2})
    while agents.agents:
        _, rewards, _, _, infos = agents.step({agent: np.float32([0.1]) for agent in agents.agents})
    found["parallel"] = [rewards, infos, agents.state().tolist()]

    env = TorchRLEnv("family.toml", 2, reward="local")
    env.set_seed(0)
    actions = env.full_action_spec.zero() + 0.1
    rollout = env.rollout(3, lambda tensordict: tensordict.update(actions))
    found["torchrl"] = {"/".join(np.atleast_1d(key)): list(value.shape) for key, value in rollout.items(True, True)}
    found["torchrl rewards"] = rollout["next"][env.reward_key].flatten().tolist()
    return found | {"torchrl keywords": dict.fromkeys(inspect.signature(TorchRLEnv).parameters, True)}


def study():
    policies = [word for name in ("none", "droop") for word in ("--policy", name)]
    limits = ("--max-out-of-band", 0.02, "--max-loading", 1.1, "--max-pst", 1, "--lamp", 230, "--ignore-limit", "taps")
    quick = ("--episodes", 1, "--margin", 0, "--max-mw", 8, "--jobs", 1)
    return dcvolt("study", "network.toml", *policies, *limits, *quick, "--out", "report", "--json").json


def stored_results():
    board = dcvolt("leaderboard", "results", "--against", "droop", "--out", "page", "--json").json
    verified = dcvolt("verify", "results/tuned-switching.json", "--policy", "mine.py:Mine", *OWN, "--json").json
    verified["replay"] = [check | {"verdict": "any", "detail": "any"} for check in verified["replay"]]
    beside = by_policy(dcvolt("leaderboard", "results", "field", "--published", "--json").json)
    return {
        "leaderboard": by_policy(board),
        "field": by_policy(dcvolt("leaderboard", "field", "--json").json),
        "beside": {name: beside["entries"][name] for name in ("tuned-switching", "in-the-field")},
        "fingerprints": {name: task["fingerprint"] for name, task in beside["tasks"].items()},
        "verify": verified,
        "bench": by_policy(dcvolt(*BENCH, "--json").json),
    }


def stored_settings():
    stored = json.loads(Path("tuned.json").read_text())["tasks"]
    found = dcvolt("tune", "family.toml", "--profile", "a100", "--episodes", 1, "--out", "tuned.json", "--json").json
    return {
        "found": found,
        "kept": {name: json.loads(Path("tuned.json").read_text())["tasks"][name] for name in stored},
    }


def stored_training():
    return resume_training(TRAIN)


PARTS = (surface, field_tasks, own_feeders, many_agents, study, stored_results, stored_settings, stored_training)


def write_stored_files():
    for task in ("family.toml", "network.toml"):
        succeeds("tune", task, "--episodes", 1, "--out", "tuned.json")
    store_training(TRAIN)
    succeeds(*BENCH)
    field = ("--suite", "field", "--episodes", 4, "--jobs", 1, "--out", "field")
    succeeds("bench", *field, "--policy", "mine.py:Mine", "--name", "in-the-field")


if __name__ == "__main__":
    pin(write_stored_files, PARTS)
