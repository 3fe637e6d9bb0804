import csv
import json
import re
import shutil
import sys

import numpy as np
import pytest
import torch
from bench_samples import contents
from helpers import dcvolt

from dcvolt_gym import InputError, load_scenario, make_policy
from dcvolt_gym.control.learned.network import load_learned
from dcvolt_gym.control.loading.lookup import LEARNED, trained_runs
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.learn import training
from dcvolt_gym.learn.recipe import load_recipe, recipe_path
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.array_files import read_arrays
from dcvolt_gym.support.paths import shipped

SMALL = """version = 1
[[sites]]
bus = 22
profile = "h200"
cycle_s = 16
swing = 0.12
random_start = true
[inverters]
buses = [13, 18, 20, 21, 22, 25, 30, 33]
ratings_mva = 8
[timing]
duration_s = 120
unscored_s = 50
"""


@pytest.fixture
def small(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    return tmp_path / "small.toml"


def curve(folder):
    with (folder / "curve.csv").open() as file:
        return np.array(list(csv.reader(file))[1:], float)


@pytest.mark.parametrize("agent", LEARNED)
def test_each_agent_trains_through_the_command_and_can_be_played(agent, small, tmp_path):
    outcome = dcvolt("train", agent, "--task", small, "--steps", 300, "--seed", 4, "--out", tmp_path / "run")
    assert outcome.status == 0, outcome.err
    assert f"bench --policy {tmp_path / 'run'} --task {small}" in outcome.err
    folder = tmp_path / "run/seed4"
    files = {"policy.json", "weights.npz", "recipe.toml", "run.json", "curve.csv", "curve.png"}
    assert {path.name for path in folder.iterdir()} == files
    record = json.loads((folder / "run.json").read_text())
    assert (
        record["command"].endswith("--steps 300 --seed 4") and record["steps"] >= 300 and "torch" in record["versions"]
    )
    played = dcvolt(
        "run", small, "--policy", tmp_path / "run", "--split", "validation", "--episodes", 32, "--json"
    ).json
    assert played["cost"] == pytest.approx(curve(folder)[1:, 3].min(), rel=1e-4)


@pytest.mark.parametrize("agent", [name for name in LEARNED if name != "generalist"])  # which test_adjoint.py has
def test_the_exported_policy_equals_the_torch_one(agent, small):
    recipe, plants = load_recipe(recipe_path(agent)), [Plant(load_scenario(small))]
    trainer = training.make_trainer(recipe, plants, 0)
    for tensor in trainer.tensors.values():
        tensor.data += 0.05 * torch.randn_like(tensor)
    policy, state = training.exported(trainer, recipe, plants), None
    policy.forget(6)
    width = recipe.wiring.inputs_per_agent * (8 if agent == "ppo-central" else 1)
    for inputs in np.random.default_rng(0).normal(size=(10, 6, width)).astype(np.float32):
        if agent == "bptt":
            expected = trainer.network(torch.tensor(inputs)).detach().numpy().clip(-1, 1)
        elif agent == "mappo":  # the critic's part of each row must not matter
            shown = np.hstack([inputs, np.ones((6, trainer.model.observation_space.shape[0] - width), np.float32)])
            expected = trainer.model.predict(shown, deterministic=True)[0]
        else:
            expected, state = trainer.model.predict(inputs, state, deterministic=True)
        assert 1e-3 < np.abs(expected).mean() < 0.9
        np.testing.assert_allclose(policy.forward(inputs).clip(-1, 1), expected, atol=1e-5)


def test_the_suggested_command_names_a_recipes_own_task(small, tmp_path):
    recipe = re.sub(r"(?m)^tasks = .*", 'tasks = ["small.toml"]', recipe_path("bptt").read_text())
    (tmp_path / "mine.toml").write_text(recipe)
    assert f"--task {small}" in dcvolt("train", tmp_path / "mine.toml", "--steps", 100, "--out", tmp_path / "run").err


def test_bptt_learns_to_beat_tuned_droop_on_unseen_episodes(small, tmp_path):
    assert dcvolt("train", "bptt", "--task", small, "--steps", 80_000, "--out", tmp_path).status == 0
    plant = Plant(load_scenario(small))
    with pytest.warns(match="was tuned"):
        policies = make_policy(tmp_path), make_policy("tuned-droop", small)
    learned, tuned = (episode_metrics(plant, policy, "test", 0, 32)["cost"].mean() for policy in policies)
    ratios = curve(tmp_path / "seed0")[:, 2]
    assert ratios[0] > 0.98 and learned < 0.85 * tuned


@pytest.mark.parametrize("agent", ["bptt", "sac"])
def test_an_interrupted_run_resumes_and_a_different_one_is_refused(agent, small, tmp_path, monkeypatch):
    command = ("train", agent, "--task", small, "--out", tmp_path / "run", "--steps")
    save, restored = training.RunFolder.save_checkpoint, []

    def save_and_stop(folder, progress, arrays):
        save(folder, progress, arrays)
        if len(progress.curve) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(training.RunFolder, "save_checkpoint", save_and_stop)
        assert dcvolt(*command, 3000).status != 0
    folder = tmp_path / "run/seed0"
    before, saved = curve(folder), read_arrays(folder / "checkpoint.npz")
    assert "finished writing" in dcvolt("run", small, "--policy", tmp_path / "run").err
    assert "differs in recipe" in dcvolt(*command, 4000).err

    restore = training.Trainer.restore
    monkeypatch.setattr(
        training.Trainer, "restore", lambda self, arrays: (restore(self, arrays), restored.append(self.state()))
    )
    assert "Resumed" in dcvolt(*command, 3000).out
    np.testing.assert_equal(restored[0], {name: saved[name] for name in saved if name.startswith(("tensor", "optim"))})
    assert any(name.startswith("optimizer") for name in saved)
    assert np.array_equal(curve(folder)[:3], before) and curve(folder)[-1, 0] >= 3000
    assert "already trained" in dcvolt(*command, 3000).out
    assert dcvolt(*command, 100).status == 2 and dcvolt(*command, 100, "--overwrite").status == 0


def test_overwrite_deletes_nothing_until_the_replacement_exists(small, tmp_path, monkeypatch):
    out, typo = tmp_path / "run", tmp_path / "typo.toml"
    rest = ("--task", small, "--out", out, "--steps", 300)
    assert dcvolt("train", "bptt", *rest).status == 0
    (out / "seed0/notes.txt").write_text("mine")
    before = contents(out / "seed0")
    typo.write_text(recipe_path("bptt").read_text().replace("window", "windw"))
    assert "windw" in dcvolt("train", typo, *rest, "--overwrite").err
    assert contents(out / "seed0") == before

    with monkeypatch.context() as patch:
        patch.setattr(training.RunFolder, "finish", lambda *_: sys.exit(9))
        assert dcvolt("train", "bptt", *rest[:-1], 1000, "--overwrite").status == 9
    assert (contents(out / "seed0"), trained_runs(str(out))) == (before, [out / "seed0"])
    assert "Resumed" in dcvolt("train", "bptt", *rest[:-1], 1000, "--overwrite").out
    after = contents(out / "seed0")
    assert after.keys() == before.keys() and after["run.json"] != before["run.json"] and after["notes.txt"] == b"mine"


def test_seeds_of_two_recipes_never_count_as_one_agent(small, tmp_path):
    out = tmp_path / "run"
    command = ("train", "bptt", "--task", small, "--out", out, "--jobs", 1, "--steps")
    assert dcvolt(*command, 300, "--seed", 0, "--seed", 1).status == 0
    old = contents(out / "seed1")
    assert "differs in recipe" in dcvolt(*command, 400, "--seed", 2).err
    assert "earlier" in dcvolt(*command, 400, "--overwrite").err
    assert (trained_runs(str(out)), contents(out / "earlier/1/seed1")) == ([out / "seed0"], old)
    (out / "earlier/1/seed1").rename(out / "seed1")
    assert "different recipes" in dcvolt("run", small, "--policy", out).err


def test_seeds_in_separate_processes_match_those_trained_here(small, tmp_path):
    command = ("train", "bptt", "--task", small, "--steps", 2000, "--seed", 0, "--seed", 1)
    for jobs in (1, 2):
        assert dcvolt(*command, "--jobs", jobs, "--out", tmp_path / f"jobs{jobs}").status == 0
    here, apart = (
        [load_learned(run).weights for run in trained_runs(str(tmp_path / f"jobs{jobs}"))] for jobs in (1, 2)
    )
    np.testing.assert_equal(here, apart)
    assert not np.array_equal(here[0]["weight_0"], here[1]["weight_0"])


def test_without_the_extra_it_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    outcome = dcvolt("train", "ppo")
    assert outcome.status == 2 and 'pip install ".[train]"' in outcome.err


def test_a_misspelt_recipe_is_refused(small, tmp_path):
    text = recipe_path("ppo").read_text()
    for old, new, message in (
        ("hidden", "hiden", "Did you mean 'hidden'"),
        ("n_epochs", "epochs", "refuses the recipe"),
    ):
        (tmp_path / "mine.toml").write_text(text.replace(old, new))
        outcome = dcvolt("train", tmp_path / "mine.toml", "--task", small, "--out", tmp_path / "run")
        assert outcome.status == 2 and message in outcome.err


def test_shipped_weights_are_three_small_seeds_of_the_shipped_recipes():
    assert sum(path.stat().st_size for path in shipped("baselines").rglob("*") if path.is_file()) < 5e6
    for agent in LEARNED:
        runs = trained_runs(agent)
        assert [run.name for run in runs] == ["seed0", "seed1", "seed2"]
        assert all(load_recipe(run / "recipe.toml") == load_recipe(recipe_path(agent)) for run in runs)


@pytest.mark.parametrize("damage", ["pickle", "cut", "shape", "nan", "version"])
def test_damaged_weights_are_refused(tmp_path, damage):
    folder = shutil.copytree(trained_runs("bptt")[0], tmp_path / "copy")
    weights, path = load_learned(folder).weights, folder / "weights.npz"
    changes = {"pickle": np.array([print], object), "shape": np.zeros(3), "nan": weights["bias_0"] * np.nan}
    if damage in changes:
        np.savez(path, **weights | {"bias_0": changes[damage]})
    elif damage == "cut":
        path.write_bytes(path.read_bytes()[:999])
    else:
        (folder / "policy.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match=re.escape(str(folder))):
        make_policy(folder)
