import numpy as np
import pytest
import torch
from helpers import changed

import dcvolt_gym
from dcvolt_gym.learn.differentiable_env import DifferentiableEnv

TIMING = {"duration_s": 16, "unscored_s": 0}
TRIP = {"trip": {"buses": [20], "start_s": 5, "duration_s": 5}, "ratings_mva": 0.6}
# With the relative error allowed. AC slopes are those of the episode's mean load.
CASES = {
    "linear": (changed("Overswing", timing=TIMING), 0.003),
    "a trip": (changed("Overswing", timing=TIMING, inverters=TRIP), 0.003),
    "late meters": (changed("Overswing", timing=TIMING, sensors={"delay_s": [0, 3]}), 0.003),
    "ac": (changed("FieldSite", timing=TIMING), 0.15),
}


def act(weights, observations):
    return torch.tanh(observations[..., :5] @ weights[:5] + weights[5])


@pytest.mark.parametrize("case", CASES)
def test_a_feedback_policys_gradient_is_the_simulators_finite_difference(case):
    scenario, tolerance = CASES[case]
    weights = torch.tensor([-0.3, 0.1, -0.1, -0.5, 0.3, -0.4], requires_grad=True)
    envs = dcvolt_gym.make_vec(scenario, 2, autoreset_mode="SameStep", action_scale=0.8)

    def simulated(weights):
        seen, total = envs.reset(seed=0)[0], 0.0
        for _ in range(24):  # into a second episode
            seen, rewards, *_ = envs.step(act(weights, torch.tensor(seen).double()).numpy())
            total -= rewards.sum() / 100
        return total

    env = DifferentiableEnv(scenario, 2, action_scale=0.8)
    seen, total = env.reset(seed=0), 0.0
    for step in range(24):
        seen, costs, ended = env.step(act(weights, seen))
        total = total + costs.sum()
        assert ended.tolist() == [step == 15] * 2
    total.backward()
    at = weights.detach().double()
    measured = np.array([simulated(at + nudge) - simulated(at - nudge) for nudge in 1e-4 * torch.eye(6)]) / 2e-4
    assert total.item() == pytest.approx(simulated(at), rel=1e-4)
    assert np.linalg.norm(weights.grad.numpy() - measured) < tolerance * np.linalg.norm(measured)


def test_features_are_the_wrappers_and_carry_their_raw_columns_slopes():
    options = {"duration_s": 16, "episodes": 2}
    env, raw = (DifferentiableEnv("BatterySite", 2, features=features, **options) for features in (True, False))
    envs = dcvolt_gym.with_features(dcvolt_gym.make_vec("BatterySite", 2, **options))
    assert np.array_equal(env.reset(), envs.reset()[0][:, :8]) and env.context.agents == raw.reset().shape[1] == 8
    actions, columns = torch.full((2, 8), 0.2, requires_grad=True), [0, 1, 2, 11, 12]
    slopes = [
        torch.autograd.grad((seen * torch.arange(1, 6)).sum(), actions)[0]
        for seen in (env.step(actions)[0][..., columns], raw.step(actions)[0])
    ]
    torch.testing.assert_close(*slopes)
    assert not env.detach().requires_grad and not env.step(torch.zeros(2, 8))[1].requires_grad


def test_wrong_use_is_named():
    env = DifferentiableEnv("Overswing", 2)
    with pytest.raises(dcvolt_gym.InputError, match="Call reset"):
        env.step(torch.zeros(2, 8))
    env.reset()
    with pytest.raises(dcvolt_gym.InputError, match=r"shape \(2, 8\)"):
        env.step(torch.zeros(2, 8, 1))
