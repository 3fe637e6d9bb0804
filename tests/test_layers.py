import ast
import subprocess
import sys

from helpers import ROOT

LAYERS = "cli learn paper study bench play plots envs control sim loads grid support".split()  # noqa: SIM905
TRAINING = {"torch", "stable_baselines3", "sb3_contrib", "torchrl", "tensordict"}


def faults(layer, source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, below, *_ = [*f"{prefix}{alias.name}".split("."), ""]
                upward = top == "dcvolt_gym" and below not in LAYERS[LAYERS.index(layer) :]
                if upward or getattr(node, "level", 0) or (top in TRAINING and layer != "learn"):
                    yield prefix + alias.name


def test_imports_point_down_the_layers():
    package = ROOT / "dcvolt_gym"
    assert {path.parent.name for path in package.glob("*/__init__.py")} == set(LAYERS)
    for layer in LAYERS:
        for path in (package / layer).rglob("*.py"):
            assert not list(faults(layer, path.read_text(encoding="utf-8"))), path


def test_the_check_sees_a_wrong_import():
    source = (
        "import torch\nfrom dcvolt_gym import make\ndef f():\n from dcvolt_gym.envs import x\n import dcvolt_gym.grid"
    )
    assert list(faults("sim", source)) == ["torch", "dcvolt_gym.make", "dcvolt_gym.envs.x"]


def test_importing_and_help_load_nothing_heavy():
    code = "import sys, dcvolt_gym.cli.app; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "typer" in loaded and not loaded & {"numba", "scipy", "matplotlib", "pydantic", "polars", "torch"}
