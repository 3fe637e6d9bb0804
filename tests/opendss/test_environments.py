"""A scenario file on an OpenDSS feeder, through the public interface."""

import copy
import json
from functools import cache

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import dcvolt
from manual import follow
from network_speed import OpenDSSReplay, generated_scenario
from opendss.oracle import OpenDSS, path_of, saved
from pettingzoo.test import parallel_api_test, parallel_seed_test

import dcvolt_gym
from dcvolt_gym import Scenario
from dcvolt_gym.control.loading.lookup import PRIVILEGED, REFERENCES
from dcvolt_gym.control.rules import tuning

SECONDS = 80
PLACES = {"123": ("76", '"76", "48", "83.2", 108'), "relays": ("n3", '"n3", "n1", "N2.2", "plant"')}
SCENARIO = """version = 1
physics = "ac"
band = [0.95, 1.05]

[feeder]
file = '{file}'

[[sites]]
bus = "{site}"
profile = "h200"
cycle_s = 40
peak_mw = 2.0
low_ratio = 0.2

[inverters]
buses = [{inverters}]
ratings_mva = 0.5

[timing]
duration_s = {seconds}
"""


@pytest.fixture(scope="module", params=PLACES)
def file(request, tmp_path_factory):
    site, inverters = PLACES[request.param]
    text = SCENARIO.format(file=path_of(request.param), site=site, inverters=inverters, seconds=SECONDS)
    return saved(tmp_path_factory.mktemp("scenario"), text, "study.toml")


scenario_of = cache(dcvolt_gym.load_scenario)


def test_the_api_checks(file):
    scenario = scenario_of(file)
    check_env(dcvolt_gym.make(scenario).unwrapped, skip_render_check=True)
    parallel_api_test(dcvolt_gym.parallel_env(scenario), num_cycles=SECONDS + 10)
    parallel_seed_test(lambda: dcvolt_gym.parallel_env(scenario), num_cycles=20)


@pytest.mark.filterwarnings("ignore:tuned-droop was tuned")
@pytest.mark.parametrize("name", REFERENCES)
def test_each_policy_plays_one_episode_in_three_apis_and_any_batch(file, name, monkeypatch):
    monkeypatch.setattr(tuning, "QUICK_EPISODES", 1)  # a rough tuning will do
    monkeypatch.setattr("dcvolt_gym.control.rules.search.GENERATIONS", 1)
    scenario = scenario_of(file)
    env, agents = dcvolt_gym.make(scenario), dcvolt_gym.parallel_env(scenario)
    batches = [dcvolt_gym.make_vec(scenario, size) for size in (2, 21)]  # one at a time, and side by side
    first = dcvolt_gym.make_policy(name, scenario)
    policies = [copy.deepcopy(first) for _ in range(3)]
    seen, rows = env.reset(seed=30)[0], agents.reset(seed=30)[0]
    batched = [batch.reset(seed=31 - batch.num_envs)[0] for batch in batches]
    for policy, each in zip(policies, (env, *batches), strict=True):
        policy.reset(each.unwrapped.context)
    for _ in range(SECONDS):
        assert all(np.array_equal(seen, other) for other in (list(rows.values()), batched[0][-1], batched[1][-1]))
        action = policies[0].act(seen[None])[0]
        seen, reward, terminated, truncated, info = env.step(action)
        rows, rewards, *_ = agents.step(dict(zip(agents.agents, action[:, None], strict=True)))
        results = [
            batch.step(policy.act(each)) for batch, policy, each in zip(batches, policies[1:], batched, strict=True)
        ]
        batched = [result[0] for result in results]
        assert {reward} == set(rewards.values()) == {result[1][-1] for result in results}
    assert truncated and not terminated and agents.metrics() == info
    assert {info["tap_steps"]} == {result[4]["tap_steps"][-1] for result in results}
    assert info["tap_steps"] > 0 or name != "none"


def test_the_run_command_with_the_privileged_policies(file):
    runs = {
        name: dcvolt("run", file, "--policy", name, "--episodes", 1, "--json").json for name in ("none", *PRIVILEGED)
    }
    assert runs["bound"]["cost"] < 0.5 * min(runs["none"]["cost"], runs["ideal-switching"]["cost"])
    assert runs["bound"]["tap_steps"] == 0 and not any(run["collapsed"] for run in runs.values())
    assert 0.01 < runs["none"]["loss_share"] < 0.08


@pytest.mark.parametrize("envs", [2, 6])
def test_a_collapse_ends_one_env(file, envs):
    fields = dict(scenario_of(file))
    scenario = Scenario(**fields | {"inverters": dict(fields["inverters"]) | {"ratings_mva": None, "step_limit": 0.03}})
    batch, alone = dcvolt_gym.make_vec(scenario, envs), dcvolt_gym.make(scenario)
    batch.reset(seed=0)
    alone.reset(seed=1)
    actions = np.zeros(batch.action_space.shape)
    actions[0] = -1
    for _ in range(SECONDS - 1):
        seen, rewards, terminated, _, _ = batch.step(actions)
        assert np.isfinite(seen).all() and np.array_equal(seen[1], alone.step(actions[1])[0])
        if terminated.any():
            break
    assert terminated.tolist() == [True] + [False] * (envs - 1) and rewards[0] < 1000 * rewards[1:].min() - 1000
    for _ in range(3):  # env 0 begins again
        seen, _, terminated, _, _ = batch.step(0 * actions)
        assert not terminated.any() and np.array_equal(seen[1], alone.step(actions[1])[0])


def test_the_speed_benchmark_gives_both_solvers_the_same_work():
    scenario = generated_scenario(27, 120)
    replay = OpenDSSReplay(27, scenario)
    assert len(scenario.grid) == 279 and replay() == 1200
    assert [relay.TapNumber for relay in replay.circuit.RegControls] != replay.nominal_taps
    assert replay.largest_difference() < 1e-6


def test_feeder_info_lists_the_nodes():
    facts = dcvolt("feeder", "info", path_of("town"), "--json").json
    theirs = OpenDSS(path_of("town"))
    np.testing.assert_allclose(facts["v_nodes"], theirs.voltages(facts["nodes"]), atol=1e-6, rtol=0)
    assert facts["v_ac"][facts["buses"].index("sx2")] == pytest.approx(theirs.voltages(["sx2.1", "sx2.2"]).mean())


def test_the_opendss_page(tmp_path):
    feeder, run = follow("docs/opendss.md", tmp_path)
    assert "farm.2" in feeder and json.loads(run)["tap_steps"] > 10
