"""A user's program, written against release 0.1.0. It runs in a copy of the folder 0.1.0."""

import json
from pathlib import Path

import gymnasium
import numpy as np
from helpers import TASKS, dcvolt
from release.common import by_policy, pin, resume_training, store_training, succeeds, surface

import dcvolt_gym

SHORT = ("--task", "scenario.toml", "--jobs", 1)
TRAIN = ("train", "recipe.toml", *SHORT, "--steps", 600, "--seed", 0)
LOG = {
    "time_column": "t",
    "power_column": "pwr",
    "unit": "W",
    "time_unit": "s",
    "decimal_mark": ".",
    "start_s": 1,
    "end_s": 140,
    "cycle_s": 20,
}
LOG_FLAGS = [word for key, value in LOG.items() for word in ("--" + key.removesuffix("_s").replace("_", "-"), value)]


def environments():
    found = {}
    for task in TASKS:
        env = gymnasium.make(f"dcvolt/{task}-v0", split="test")
        observation, info = env.reset(seed=1)
        stepped = env.step(np.full(env.action_space.shape, 0.1, np.float32))
        found[task] = [observation[0].tolist(), list(observation.shape), float(stepped[1]), len(info), len(stepped[4])]

    scenario = dcvolt_gym.load_scenario("scenario.toml", profile="profile.toml", physics="ac", duration_s=50)
    assert isinstance(scenario, dcvolt_gym.Scenario)
    env, policy = dcvolt_gym.make(scenario, render_mode="rgb_array"), dcvolt_gym.make_policy("switching")
    (observation, info), context = env.reset(seed=0), env.unwrapped.context
    assert isinstance(context, dcvolt_gym.Context)
    features = dcvolt_gym.LocalFeatures(context)
    found["features"] = dict(zip(features.names, features(observation[None])[0, 0].tolist(), strict=True))
    policy.reset(context)
    while not info:
        observation, *_, info = env.step(policy.act(observation[None])[0])
    fields = "envs agents buses step_limit ratings r_self x_self control_s sample_s cycle_s droop_gain gain_limit"
    found["context"] = {name: np.asarray(getattr(context, name)).tolist() for name in fields.split()}
    found["info"], found["frame"] = info, env.render().ndim

    envs = dcvolt_gym.make_vec("scenario.toml", num_envs=2, autoreset_mode="SameStep", threads=1, trace="log.csv")
    envs = dcvolt_gym.with_features(envs)
    envs.reset(seed=0)
    envs.reset(options={"reset_mask": np.array([True, False])})
    observations, rewards, *_ = envs.step(np.zeros((2, 5), np.float32))
    found["vector"] = [list(observations.shape), rewards.tolist()]

    agents = dcvolt_gym.parallel_env("scenario.toml", reward="local", split="validation")
    agents.reset(seed=0)
    while agents.agents:
        _, rewards, *_ = agents.step({agent: np.float32([0.01]) for agent in agents.agents})
    return found | {"parallel": [rewards, agents.metrics(), agents.state().tolist()]}


def readers():
    trace = dcvolt_gym.read_trace("log.csv", **LOG)
    polled = dcvolt_gym.read_trace("log.csv", power_column="pwr", devices=1, period_s=0.5, trim_idle=False)
    feeder = dcvolt_gym.read_feeder(
        "buses.csv", lines="lines.csv", base_kv=12.66, base_mva=10, slack_bus=1, slack_voltage=1.02, ignore="islands"
    )
    flags = ("--lines", "lines.csv", "--base-kv", 12.66, "--base-mva", 10, "--slack-bus", 1, "--slack-voltage", 1.02)
    succeeds("init", "template.toml", "--overwrite")
    succeeds("trace", "plot", "log.csv", "--out", "log.png")
    return {
        "trace": [trace.name, trace.cycle_s, trace.duration_s, float(trace.power.mean()), polled.duration_s],
        "feeder": [list(feeder.buses), feeder.r.tolist(), feeder.p_load.tolist()],
        "trace info": dcvolt("trace", "info", "log.csv", *LOG_FLAGS, "--json").json | {"notes": "any"},
        "feeder info": dcvolt("feeder", "info", "buses.csv", *flags, "--ignore", "islands", "--json").json,
        "stability": dcvolt("stability", "scenario.toml", "--gain", 0.4, "--deadband", 0.02, "--json").json,
    }


def playing():
    @dcvolt_gym.per_agent
    class Nudge:
        def act(self, observation):
            return -0.3 * observation[0]

    class Elsewhere(dcvolt_gym.Policy):
        def reset(self, context):
            raise dcvolt_gym.NotApplicable("not here")

    assert issubclass(dcvolt_gym.NotApplicable, dcvolt_gym.InputError) and issubclass(dcvolt_gym.Notice, Warning)
    keywords = {"suites": (), "traces": None, "out": "evaluated", "overwrite": True, "jobs": 1, "scheduler": None}
    policies = {"nudge": Nudge, "elsewhere": Elsewhere}
    board = dcvolt_gym.evaluate(policies, tasks="scenario.toml", episodes=2, split="validation", seed=3, **keywords)
    varied = ("--profile", "profile.toml", "--physics", "ac", "--duration", 50, "--seed", 2, "--split", "train")
    names = ("none", "droop", "switching", "volt-var", "ideal-switching", "ppo", "sac", "ppo-lstm", "bptt", "trained")
    each = [word for name in (*names, "mine.py:Mine") for word in ("--policy", name)]
    return {
        "evaluate": by_policy(board),
        "run": dcvolt("run", "scenario.toml", *each, *varied, "--episodes", 2, "--json").json,
        "run a log": dcvolt("run", "SingleDC", "--policy", "droop", "--trace", "log.csv", *LOG_FLAGS, "--json").json,
    }


def stored_results():
    board = dcvolt("leaderboard", "results", "--against", "droop", "--out", "page", "--overwrite", "--json").json
    verified = dcvolt("verify", "results/mine.json", "--policy", "mine.py:Mine", *SHORT, "--json").json
    again = dcvolt("bench", *SHORT, "--policy", "mine.py:Mine", "--name", "mine", "--episodes", 4, "--json").json
    trained = dcvolt("bench", *SHORT, "--policy", "trained", "--episodes", 4, "--json").json
    beside = dcvolt("leaderboard", "results", "--published", "--json").json
    published = {e["policy"]: e["score"]["mean"] for e in beside["entries"] if e["score"]}
    verified["replay"] = [finding | {"verdict": "any", "detail": "any"} for finding in verified["replay"]]
    boards = {"leaderboard": by_policy(board), "bench": by_policy(again), "trained": by_policy(trained)}
    return boards | {"verify": verified, "published": published}


def stored_settings():
    succeeds("tune", "scenario.toml", "--profile", "profile.toml", "--episodes", 1, "--out", "tuned.json")
    return json.loads(Path("tuned.json").read_text())


def stored_training():
    from dcvolt_gym.learn.vec_env import make_vec_env

    slots = make_vec_env("scenario.toml", envs=2, track="local", reward="local", features=True)
    return {"slots": list(slots.reset().shape), **resume_training(TRAIN)}


PARTS = (surface, environments, readers, playing, stored_results, stored_settings, stored_training)


def write_stored_files():
    succeeds("trace", "fit", "log.csv", "--out", "profile.toml", "--overwrite")
    succeeds("tune", "scenario.toml", "--episodes", 1, "--out", "tuned.json")
    store_training(TRAIN)
    succeeds("bench", *SHORT, "--policy", "mine.py:Mine", "--name", "mine", "--episodes", 4)
    succeeds("bench", *SHORT, "--policy", "trained", "--episodes", 4)


if __name__ == "__main__":
    pin(write_stored_files, PARTS)
