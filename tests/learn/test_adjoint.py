import copy
import json

import numpy as np
import pytest
import torch
from helpers import changed, dcvolt

from dcvolt_gym import make_policy
from dcvolt_gym.control.learned.network import load_learned
from dcvolt_gym.learn.adjoint.optimizer import Soap
from dcvolt_gym.learn.adjoint.options import Options
from dcvolt_gym.learn.adjoint.trainer import AdjointTrainer
from dcvolt_gym.learn.recipe import load_recipe, recipe_path
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.settings import validate

RECIPE = load_recipe(recipe_path("generalist"))
OWN = """version = 1
[[sites]]
bus = 22
profile = "h100"
swing = 0.12
random_start = true
[inverters]
buses = [21, 22]
ratings_mva = 9
[timing]
duration_s = 120
"""


def trainer_for(scenario, recipe=RECIPE, **options):
    recipe = recipe.model_copy(update={"envs": 2, "options": {"window": 25, "gradient_cap": 1e9} | options})
    return AdjointTrainer(recipe, [Plant(scenario)], 0)


def test_the_torch_and_numpy_forms_agree():
    shipped = make_policy("generalist")
    trainer = trainer_for(changed("FieldSite"), window=80)
    trainer.start_from(shipped.weights)
    trainer.find_gradient()
    inputs = trainer._values[0].reshape(-1, RECIPE.wiring.inputs_per_agent)
    expected = trainer.network(torch.from_numpy(inputs)).detach().numpy()
    assert expected.std() > 0.01
    np.testing.assert_allclose(shipped.forward(inputs), expected, atol=1e-5)
    np.testing.assert_allclose(trainer._values[-1].reshape(-1, 1), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("agent", "delay_s", "volt_var"), [("generalist", 0, 0), ("generalist", 2, 0), ("generalist", 0, 1), ("bptt", 1, 1)]
)
def test_the_gradient_is_that_of_the_simulated_cost(agent, delay_s, volt_var):
    """With weights only on the inputs that the sweep follows exactly, it must match finite differences."""
    narrow = {"band": [0.995, 1.005], "sensors": {"delay_s": delay_s}, "timing": {"unscored_s": 0}}
    inverters = {"ratings_mva": 9 if volt_var else 90, "step_limit": 0.02}
    scenario = changed("Overswing", site={"swing": 0.006}, inverters=inverters, **narrow)
    recipe = load_recipe(recipe_path(agent), activation="tanh" if agent == "bptt" else "relu")
    # Beside volt-var's large cost, the slope of a squared output near 0 would be lost in rounding.
    changes = {"volt_var": volt_var, "exponent": 1.0} if volt_var else {}
    wiring = recipe.wiring.model_copy(update={"residual": recipe.wiring.residual.model_copy(update=changes)})
    trainer = trainer_for(scenario, recipe.model_copy(update={"wiring": wiring}), power=0)
    exact = ("voltage", "voltage_excess", "q", "last_action", "step", "earlier_step", "q_above_mean")
    exact += ("above_quick_mean", "above_slow_mean", "voltage_own_excess", "q_above_plan")
    first, *_, last = trainer._layers
    first.weight.data[:, [name not in exact for name in wiring.feature_names]] = 0
    last.weight.data *= 10

    def cost(direction, size):
        nudged = copy.deepcopy(trainer)
        for name, tensor in nudged.tensors.items():
            tensor.data += size * direction[name]
        nudged.find_gradient()
        return (nudged._windows[0].batch.simulator.metrics()["cost"] ** 2).sum() / 5e-4**2

    played = copy.deepcopy(trainer)
    played.find_gradient()
    for name in ("0.weight", "2.weight", "4.bias"):
        direction = {each: torch.zeros_like(tensor) for each, tensor in trainer.tensors.items()}
        direction[name] = played.tensors[name].grad * (trainer.tensors[name] != 0)
        slope = float(direction[name].norm())
        direction[name] /= slope
        assert (cost(direction, 3e-4) - cost(direction, -3e-4)) / 6e-4 == pytest.approx(slope, rel=0.03), name


def test_relays_and_nodes_follow_the_taps_as_a_power_flow_does():
    plant = Plant(changed("FieldTaps")).drawn(1)
    circuit, (per_tap, relayed) = plant.model.circuit, plant.model.tap_slopes
    rest, taps = np.zeros(circuit.devices + 1), circuit.nominal_taps
    raised = taps + np.eye(len(taps))[0]
    np.testing.assert_allclose(
        circuit.flow(rest[:, None], raised).voltages[:, 0] - plant.model.nominal, per_tap[:, 0], atol=2e-5
    )
    assert relayed[0, plant.agents] == pytest.approx(0.00625, rel=0.1)
    assert np.abs(circuit.relay_errors(rest, taps)).max() <= max(each.band for each in plant.feeder.regulators) / 2


def test_soap_finds_the_least_squares_fit():
    torch.manual_seed(0)
    inputs, wanted = torch.randn(256, 6) + torch.randn(256, 1), torch.randn(256, 3)
    weights = torch.ones(3, 6, requires_grad=True)
    optimizer = Soap([weights])
    for step in range(400):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 400)
        optimizer.zero_grad()
        (inputs @ weights.T - wanted).square().mean().backward()
        optimizer.step()
    np.testing.assert_allclose(weights.detach().T, torch.linalg.lstsq(inputs, wanted).solution, atol=0.01)


def test_varied_tasks_get_new_settings_and_the_others_keep_theirs():
    family = changed("FieldSite", timing={"duration_s": 40, "unscored_s": 10})
    plants = [Plant(family.model_copy(update={"name": name})) for name in ("varied", "fixed")]
    recipe = RECIPE.model_copy(update={"envs": 2, "options": {"window": 20, "variety": {"tasks": ["varied"]}}})
    trainer, seen = AdjointTrainer(recipe, plants, 0), []
    for _ in range(12):
        trainer.update(1e-4)
        seen.append([window.batch.simulator.plant.scenario for window in trainer._windows])
    varied, fixed = zip(*seen, strict=True)
    assert {each.band for each in fixed} == {family.band} and len({each.band for each in varied}) >= 3
    for each in varied:
        assert 0.02 <= each.band.half_width <= 0.06 and 0.003 <= each.inverters.step_limit <= 0.025
        assert each.family.swing[0] / each.band.half_width == pytest.approx(0.055 / 0.05)


@pytest.mark.parametrize("kept", [False, True])
def test_adapting_keeps_the_shipped_weights_unless_validation_improves(kept, tmp_path, monkeypatch):
    def spoil(trainer, learning_rate):
        trainer.network[-1].bias.data += 5
        return 15_000

    if kept:
        monkeypatch.setattr(AdjointTrainer, "update", spoil)
    task, options = tmp_path / "mine.toml", ("--from", "generalist", "--steps", 60_000, "--out", tmp_path / "out")
    task.write_text(OWN)
    done = dcvolt("train", "generalist", "--task", task, *options)
    assert done.status == 0 and ("did not improve" in done.out) == kept, done
    ours, shipped = load_learned(tmp_path / "out/seed0").weights, make_policy("generalist").weights
    assert all(np.array_equal(ours[name], shipped[name]) for name in shipped) == kept
    ratio = json.loads((tmp_path / "out/seed0/run.json").read_text())["validation_cost_over_start"]
    assert ratio == 1 if kept else ratio < 1


def test_adapting_keeps_the_batteries_network(tmp_path):
    task = tmp_path / "mine.toml"
    battery = "ramp_limit = 0.03\nbattery = { power_share = 0.8, energy_s = 6 }\n"
    task.write_text(OWN.replace("[inverters]", f"{battery}[inverters]"))
    done = dcvolt(
        "train", "generalist", "--task", task, "--from", "generalist", "--steps", 1, "--out", tmp_path / "out"
    )
    assert done.status == 0, done.err
    assert float((tmp_path / "out/seed0/curve.csv").read_text().splitlines()[1].split(",")[2]) == 1
    ours, shipped = load_learned(tmp_path / "out/seed0").batteries, make_policy("generalist").batteries
    np.testing.assert_equal(ours.weights, shipped.weights)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ppo", "--from", "generalist"], "--from needs generalist"),
        (["generalist", "--from", "droop"], "no trained policy"),
        (["generalist", "--from", "bptt"], "another wiring"),
    ],
)
def test_adapting_refuses_what_it_cannot_start_from(arguments, message, tmp_path):
    assert message in dcvolt("train", *arguments, "--task", "Overswing", "--out", tmp_path).err
    assert not list(tmp_path.iterdir())


def test_a_recipe_of_release_0_2_names_the_gradient_cap_otherwise():
    assert validate(Options, {"largest_pull": 2}, "options").gradient_cap == 2
