import gymnasium
import numpy as np
import pytest
from helpers import dcvolt, shared
from matplotlib.image import imread

from dcvolt_gym import make_policy


def test_run_plays_the_episodes_that_a_seeded_env_plays():
    env, policy, costs = gymnasium.make("dcvolt/Overswing-v0", split="test"), make_policy("switching"), []
    for seed in (7, None):
        observation, info = env.reset(seed=seed)
        policy.reset(env.unwrapped.context)
        while not info:
            observation, *_, info = env.step(policy.act(observation[None])[0])
        costs.append(info["cost"])
    result = dcvolt("run", "dcvolt/Overswing-v0", "--policy", "switching", "--seed", 7, "--episodes", 2, "--json").json
    assert result["cost"] == pytest.approx(np.mean(costs)) and costs[0] != costs[1]


def test_run_compares_the_references_and_plots_them(tmp_path):
    outcome = dcvolt("run", "TwoDC", "--plot", tmp_path / "p.png")
    assert all(word in outcome.out for word in ("generated", "none", "droop", "switching", "tuned-droop"))
    assert imread(tmp_path / "p.png").std() > 0.05


@pytest.mark.parametrize("name", ["nvidia_smi_8xh100.csv", "mlperf_gpt3_512xh100.csv", "llama2_64xh100_deviation.csv"])
def test_a_real_log_drives_the_papers_task(name):
    none, droop, *_ = dcvolt("run", "SingleDC", "--trace", shared("logs", name), "--json").json
    assert 0 < droop["violation_rms"] < none["violation_rms"] and none["violation_peak"] <= 0.04 + 1e-9


def test_a_users_policy_may_print_and_its_failure_is_one_message(tmp_path):
    source = "class Mine:\n def reset(self, context): print('hello')\n def act(self, seen): return seen[..., 0] * {}\n"
    (tmp_path / "good.py").write_text(source.format("0"))
    (tmp_path / "bad.py").write_text(source.format("missing"))
    assert dcvolt("run", "Overswing", "--policy", f"{tmp_path}/good.py:Mine", "--json").json["effort_rms"] == 0
    failed = dcvolt("run", "Overswing", "--policy", f"{tmp_path}/bad.py:Mine")
    assert failed.status == 2 and "NameError" in failed.err and "bad.py, line 3" in failed.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["SinglDC"], "Did you mean 'SingleDC'"),
        (["SingleDC", "--policy", "drop"], "Did you mean 'droop'"),
        (["SingleDC", "--policy", "mine.py"], "which class"),
        (["SingleDC", "--policy", "volt-var"], "rating"),
        (["SingleDC", "--policy", "ppo-central"], "trained for inverters at"),
        (["SingleDC", "--split", "dev"], "validation"),
        (["SingleDC", "--trace", "gone.csv"], "gone.csv"),
        ([__file__], "A power log goes with --trace"),
        (["SingleDC", "--trim-idle"], "--trace"),
        (["SingleDC", "--physics", "dc"], "'linear' or 'ac'"),
        (["SingleDC", "--duration", "-5"], "greater than 0"),
        (["SingleDC", "--policy", "none", "--plot", "picture"], ".png"),
    ],
)
def test_a_likely_mistake_gets_its_mend(arguments, message):
    outcome = dcvolt("run", *arguments)
    assert outcome.status == 2 and message in outcome.err and not outcome.out
