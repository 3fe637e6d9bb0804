import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import changed, dcvolt
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from torch import nn

import dcvolt_gym
from dcvolt_gym import InputError, Notice, from_sb3, make_policy
from dcvolt_gym.learn import export
from dcvolt_gym.learn.torchrl_env import TorchRLEnv
from dcvolt_gym.learn.vec_env import make_vec_env

SHORT = {"duration_s": 12}
AIDS = {"residual": "switching", "action_scale": 0.4, "log_reward": True, **SHORT}


def slots(task="FieldSite", **options):
    return make_vec_env(task, 1, **AIDS | options)


def rows():
    return DummyVecEnv([lambda: dcvolt_gym.with_features(dcvolt_gym.make("FieldSite", **AIDS))])


def model_on(env, algorithm=PPO, policy="MlpPolicy", **network):
    options = {"buffer_size": 99, "learning_starts": 99} if algorithm in (SAC, TD3) else {"n_steps": 64, "n_epochs": 1}
    model = algorithm(policy, env, **options, seed=0, policy_kwargs={"net_arch": [8, 8], **network})
    for tensor in model.policy.parameters():
        tensor.data += 0.1 * torch.randn_like(tensor)
    return model


MODELS = {
    "normalised": ("FieldSite", lambda: model_on(VecNormalize(slots(features=2), clip_obs=2))),
    "batteries": ("BatterySite", lambda: model_on(slots("BatterySite", features=True), SAC)),
    "batteries alone": ("BatterySite", lambda: model_on(slots("BatterySite", steers="batteries", track="central"))),
    "a scale alone": ("BatterySite", lambda: model_on(slots("BatterySite", residual=None, track="central"), TD3)),
    "stacked rows": ("FieldSite", lambda: model_on(VecNormalize(VecFrameStack(rows(), 3)), activation_fn=nn.ReLU)),
    "a central stack": ("FieldSite", lambda: model_on(VecFrameStack(slots(track="central"), 2))),
    "recurrent": ("FieldSite", lambda: model_on(slots(residual="tuned-droop"), RecurrentPPO, "MlpLstmPolicy")),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_and_its_folder_act_as_it_did_in_its_env(name, tmp_path):
    task, model = MODELS[name][0], MODELS[name][1]()
    env, normalizer = model.env, model.get_vec_normalize_env()
    env.reset()
    for _ in range(20):
        env.step(np.array([env.action_space.sample() for _ in range(env.num_envs)]))
    if normalizer:
        normalizer.training = False
    model.save(tmp_path / "model")
    loaded = type(model).load(tmp_path / "model")
    policies = (
        from_sb3(loaded, normalize=normalizer),
        make_policy(export(loaded, tmp_path / "mine", normalize=normalizer)),
    )

    plain = dcvolt_gym.make_vec(task, **SHORT)
    env.seed(5)
    shown, state, seen = env.reset(), None, plain.reset(seed=5)[0]
    for policy in policies:
        policy.reset(plain.context)
    for _ in range(12):
        outputs, state = model.predict(shown, state, deterministic=True)
        actions, exported = (policy.act(seen) for policy in policies)
        np.testing.assert_allclose(exported, actions, atol=1e-4)
        (shown, *_, infos), (seen, *_, info) = env.step(outputs), plain.step(exported)
    assert 1e-3 < np.abs(outputs).mean() < 1 and info["cost"][0] == pytest.approx(infos[0]["cost"], rel=1e-4)


def test_a_sequential_takes_its_envs_aids(tmp_path):
    env = TorchRLEnv("FieldSite", 2, features=True, episodes=2, **AIDS)
    network = nn.Sequential(nn.Sequential(nn.Linear(36, 8, bias=False), nn.ReLU(), nn.Linear(8, 1)), nn.Tanh())
    env.rollout(12, lambda td: td.set(env.action_key, network(td["agents", "observation"])))
    policy, plain = (
        make_policy(export(network, tmp_path, env=env)),
        dcvolt_gym.make_vec("FieldSite", 2, episodes=2, **SHORT),
    )
    seen = plain.reset()[0]
    policy.reset(plain.context)
    for _ in range(12):
        seen, *_, info = plain.step(policy.act(seen))
    assert info["cost"] == pytest.approx(env.metrics()["cost"], rel=1e-4)


def test_a_folder_is_verified_without_torch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export(model_on(VecNormalize(slots("Overswing", features=True))), "mine/seed0")
    played = dcvolt("bench", "--policy", "mine", "--task", "Overswing", "--episodes", 1, "--jobs", 1)
    assert played.status == 0, played.err
    for name in ("torch", "stable_baselines3"):  # these hide the installed packages
        (tmp_path / f"{name}.py").write_text("raise SystemExit(f'{__name__} was imported')")
    command = [sys.executable, "-m", "dcvolt_gym", "verify", "results/mine.json", "--policy", "mine", "--jobs", "1"]
    assert "identical" in subprocess.check_output(command, text=True)
    assert json.loads((tmp_path / "mine/seed0/policy.json").read_text())["wiring"]["residual"]["scale"] == 0.4


class Doubling(ActorCriticPolicy):
    def _predict(self, *arguments, **keywords):
        return 2 * super()._predict(*arguments, **keywords)


def test_what_the_format_cannot_express_is_refused(tmp_path):
    env, diverged = slots(), model_on(slots())
    diverged.policy.action_net.bias.data[:] = np.nan
    for model, options, message in (
        (model_on(env, activation_fn=nn.ELU), {}, "This network is Linear, ELU"),
        (model_on(env, policy=Doubling), {}, "more than its layers"),
        (model_on(env, RecurrentPPO, "MlpLstmPolicy", n_lstm_layers=2), {}, "LSTM of one layer"),
        (model_on(VecFrameStack(VecNormalize(env), 2)), {}, "from outside VecFrameStack"),
        (diverged, {}, "diverged"),
        (PPO("MlpPolicy", "Pendulum-v1"), {}, "not rows"),
        ("model.zip", {}, "This is a str"),
        (nn.Sequential(nn.Linear(5, 1)), {}, "with env="),
        (nn.Sequential(), {"env": env}, "Only Linear layers"),
        (nn.Sequential(nn.Linear(36, 1)), {"env": env}, "has 36 inputs"),
        (nn.Sequential(nn.Linear(5, 1)), {"env": "FieldSite"}, "env must be"),
    ):
        with pytest.raises(InputError, match=message):
            export(model, tmp_path / "mine", **options)
    assert not (tmp_path / "mine").exists()
    export(model := model_on(env), tmp_path / "mine")
    with pytest.raises(InputError, match="overwrite=True"):
        export(model, tmp_path / "mine")
    export(model, tmp_path / "mine", overwrite=True)
    (tmp_path / "mine/run.json").touch()
    with pytest.raises(InputError, match="dcvolt train"):
        export(model, tmp_path / "mine", overwrite=True)


@pytest.mark.filterwarnings("error::dcvolt_gym.Notice")
@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_loaded_model_tells_that_it_has_lost_its_normaliser(algorithm, features, tmp_path):
    def loaded(wrap):
        env = wrap(make_vec_env(changed("Overswing", timing={"duration_s": 60, "unscored_s": 0}), 2, features=features))
        model_on(env, algorithm).learn(64).save(tmp_path / "model")
        return algorithm.load(tmp_path / "model")

    from_sb3(loaded(lambda env: env))
    model = loaded(VecNormalize)
    with pytest.raises(InputError if algorithm is PPO else Notice, match="VecNormalize"):
        from_sb3(model)
    with pytest.raises(InputError, match="VecNormalize"):
        export(model, tmp_path / "mine")
    from_sb3(model, normalize=False)
    if algorithm is PPO:
        with pytest.warns(Notice, match="seems to have had"):
            from_sb3(loaded(lambda env: VecNormalize(env, norm_obs=False)))


def test_a_model_on_an_env_with_other_aids_is_refused():
    model = model_on(slots())
    model.set_env(slots(action_scale=1.0))
    with pytest.raises(InputError, match="another action_scale or residual"):
        from_sb3(model)
