import random

import numpy as np
import pytest

from dcvolt_gym import load_scenario, per_agent
from dcvolt_gym.bench.running.trial import run_trial
from dcvolt_gym.play.playing import Trial
from dcvolt_gym.play.policies import load_policy


def play(policy):
    return run_trial(Trial(load_policy(policy), load_scenario("short.toml"), "test", 0, 2))


class Local:
    track = "local"

    def reset(self, context):
        self.time, self.memory, self.seeded, self.unseeded = 0, 0.0, np.random.default_rng(0), np.random.default_rng()

    def act(self, observation):
        self.time += 1
        return self.extra(observation[..., 0]) - 0.3 * observation[..., 0]


def with_extra(extra, track="local"):
    return type("Mine", (Local,), {"extra": extra, "track": track})


def remembered_mean(self, v):
    earlier, self.memory = self.memory, v.mean(axis=1, keepdims=True)
    return 0.01 * earlier


def own_memory(self, v):
    self.memory = 0.9 * self.memory + 0.01 * v
    return self.memory


def draws_when_low(self, v):
    noise = np.zeros_like(v)
    noise[v < 0] = [random.gauss(0, 0.1) for _ in range((v < 0).sum())]
    return noise


LOCAL = {
    "memory": own_memory,
    "seeded noise": lambda self, v: self.seeded.normal(0, 0.1, v.shape),
    "global noise": lambda self, v: np.random.normal(0, 0.1, v.shape),  # noqa: NPY002
    "unseeded noise": lambda self, v: self.unseeded.normal(0, 0.1, v.shape),
    "draws that depend on what it sees": draws_when_low,
}
MIXING = {
    "through memory": remembered_mean,
    "only in the last steps": lambda self, v: v[:, ::-1] * 0.1 * (self.time > 57),
    "only on an alarm": lambda self, v: 0.1 * (v.max(axis=1, keepdims=True) > 1),
    "under seeded noise": lambda self, v: self.seeded.normal(0, 0.1, v.shape) + 0.001 * v.mean(axis=1, keepdims=True),
    "under unseeded noise": lambda self, v: self.unseeded.normal(0, 0.03, v.shape) + 0.3 * np.roll(v, 1, axis=1),
}


@pytest.mark.parametrize("extra", LOCAL.values(), ids=LOCAL)
def test_a_true_claim_holds(desk, extra):
    outcome = play(with_extra(extra))
    assert (outcome.reason, outcome.track) == (None, "local")


@pytest.mark.parametrize("extra", MIXING.values(), ids=MIXING)
def test_a_false_claim_fails_the_entry(desk, extra):
    assert "claims to be local" in play(with_extra(extra)).reason


def test_any_one_link_between_two_agents_is_found(desk):
    buses = load_scenario("short.toml").inverter_buses
    for reader, source in ((i, j) for i in range(5) for j in range(5) if i != j):
        link = np.zeros((5, 5))
        link[source, reader] = 0.01
        assert f"bus {buses[reader]} " in play(with_extra(lambda self, v, link=link: v @ link)).reason


def test_with_no_claim_the_check_decides(desk):
    outcomes = [play(with_extra(extra, None)) for extra in (own_memory, remembered_mean)]
    assert [(outcome.claim, outcome.track) for outcome in outcomes] == [(None, "local"), (None, "central")]


def test_agents_that_share_a_class_attribute_are_not_local(desk):
    @per_agent
    class Gossip:
        last = 0.0

        def act(self, observation):
            heard, type(self).last = self.last, observation[0]
            return -0.3 * heard

    assert "claims to be local" in play(Gossip).reason
