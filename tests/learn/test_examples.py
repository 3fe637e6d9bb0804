"""The library examples, with small budgets, and the examples in the environments' docstrings."""

import doctest
import importlib
import importlib.util
import re

import pytest
from helpers import ROOT
from manual import follow

EXAMPLES = {
    "sb3_ppo": (
        "stable_baselines3",
        {"task": "Overswing", "steps": 8192, "episodes": 1, "duration_s": 20},
        r"(?s)Eval num.*my-ppo: cost \d",
    ),
    "through_the_model": ("torch", {"task": "Overswing", "envs": 2, "updates": 2, "episodes": 1}, r"trained: cost \d"),
    "torchrl_mappo": ("torchrl", {"task": "Overswing", "envs": 2, "rollouts": 2, "episodes": 1}, r"my-mappo: cost \d"),
    "benchmarl_mappo": ("benchmarl", {"rollouts": 2, "duration_s": 30}, r"mean return -\d"),
    "rllib_wrapper": ("ray", {}, r"cost \d"),
    "minari_dataset": ("minari", {"episodes": 2}, r"2400 steps, with violation \d"),
}
DOCUMENTED = {
    "envs.single": ("VoltageEnv", "VoltageEnv.reset", "VoltageEnv.step"),
    "envs.vector": ("VoltageVectorEnv", "VoltageVectorEnv.reset", "VoltageVectorEnv.step"),
    "envs.parallel": ("VoltageParallelEnv", "VoltageParallelEnv.reset", "VoltageParallelEnv.step"),
    "envs.registration": ("make", "make_vec", "parallel_env"),
    "envs.wrappers": ("with_features",),
    "learn.exporting": ("export",),
    "learn.differentiable_env": ("DifferentiableEnv",),
    "control.learned.sb3_policy": ("from_sb3",),
    "learn.vec_env": ("make_vec_env",),
    "learn.torchrl_env": ("TorchRLEnv",),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs(name, tmp_path, monkeypatch, capsys):
    package, budget, expected = EXAMPLES[name]
    if not importlib.util.find_spec(package):
        pytest.skip(f"needs {package}, which goes in a virtual environment of its own")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.syspath_prepend(ROOT / "examples")
    importlib.import_module(name).main(**budget)
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.parametrize("module", DOCUMENTED)
def test_docstrings_have_examples_that_run(module):
    tests = [
        test for test in doctest.DocTestFinder().find(importlib.import_module(f"dcvolt_gym.{module}")) if test.examples
    ]
    assert {test.name for test in tests} >= {f"dcvolt_gym.{module}.{name}" for name in DOCUMENTED[module]}
    assert not any(doctest.DocTestRunner().run(test).failed for test in tests)


def test_the_libraries_page(tmp_path):
    *_, cost, shape = follow("docs/libraries.md", tmp_path)
    assert float(cost) > 0 and "[4, 20, 8, 5]" in shape
