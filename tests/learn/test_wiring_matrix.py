"""Every `[wiring]` key with every algorithm: it trains and exports a policy that plays, or the recipe is refused."""

import numpy as np
import pytest
from helpers import changed

from dcvolt_gym import InputError
from dcvolt_gym.control.learned.wiring import Residual, Wiring
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.learn.recipe import Recipe, load_recipe, recipe_path
from dcvolt_gym.learn.training import exported, make_trainer
from dcvolt_gym.sim.plant import Plant

PLAIN, WITH_BATTERY = (
    Plant(changed(task, timing={"duration_s": 6, "unscored_s": 0})) for task in ("Overswing", "BatterySite")
)
# With this step limit the move to the planned q is over in a step or two.
NIMBLE = Plant(changed("Overswing", timing={"duration_s": 6, "unscored_s": 0}, inverters={"step_limit": 0.3}))
RULE = {"gain_share": 0.5, "deadband": 0.02, "scale": 0.5, "headroom": 300, "volt_var": 0.5, "exponent": 1.5}
WIRINGS = {
    "central": {"track": "central"},
    "raw": {"inputs": "raw"},
    "features-v1": {"inputs": "features-v1"},
    "features-v2": {"inputs": "features-v2"},
    "features-v3": {"inputs": "features-v3"},
    "never rests": {"inputs": "features-v2", "rests": False},
    "frames": {"frames": 2},
    "residual": {"residual": RULE},
    "planned": {"residual": {"gain_share": 0.3, "planned": True}},
    "rule": {"residual": {"rule": {"name": "switching"}}},
    "batteries": {"steers": "batteries", "residual": {"scale": 2}},
    "batteries, no rule": {"steers": "batteries"},
    "both kinds": {"steers": "all", "residual": RULE},
    "all at once": {"track": "central", "inputs": "features-v2", "frames": 2, "residual": RULE},
}
ROLLOUT = {"n_steps": 8, "batch_size": 16, "n_epochs": 1}
OPTIONS = {
    **dict.fromkeys(("ppo", "mappo"), ROLLOUT),
    "ppo-lstm": ROLLOUT | {"policy_kwargs": {"lstm_hidden_size": 4}},
    "sac": {"learning_starts": 0, "buffer_size": 500, "batch_size": 8, "train_freq": 8},
    **{name: {"window": 4} for name in ("bptt", "adjoint")},
}
REFUSED = {
    "mappo": ("central", "all at once"),
    **dict.fromkeys(
        ("bptt", "adjoint"), ("central", "raw", "frames", "rule", "batteries, no rule", "both kinds", "all at once")
    ),
}


def test_the_matrix_has_every_key_and_algorithm():
    assert {key for each in WIRINGS.values() for key in each} == set(Wiring.model_fields)
    assert {key for each in WIRINGS.values() for key in each.get("residual", ())} == set(Residual.model_fields)
    assert {each.get("inputs") for each in WIRINGS.values()} >= {*Wiring.model_fields["inputs"].annotation.__args__}
    assert set(OPTIONS) == set(Recipe.model_fields["algorithm"].annotation.__args__)


@pytest.mark.parametrize("wiring", WIRINGS)
@pytest.mark.parametrize("algorithm", OPTIONS)
def test_a_wiring_works_or_is_refused_when_the_recipe_is_read(algorithm, wiring):
    changes = {"algorithm": algorithm, "wiring": {"inputs": "features-v1"} | WIRINGS[wiring], "envs": 2, "hidden": [8]}
    if wiring in REFUSED.get(algorithm, ()):
        with pytest.raises(InputError, match=f"{algorithm} needs .*wiring"):
            load_recipe(recipe_path("bptt"), **changes)
        return
    recipe = load_recipe(recipe_path("bptt"), **changes, options=OPTIONS[algorithm])
    plant = WITH_BATTERY if "steers" in WIRINGS[wiring] else NIMBLE if wiring == "planned" else PLAIN
    trainer = make_trainer(recipe, [plant], 0)
    before = episode_metrics(plant, exported(trainer, recipe, [plant]), "validation", 0, 1)["cost"]
    trainer.update(1e-2)
    after = episode_metrics(plant, exported(trainer, recipe, [plant]), "validation", 0, 1)["cost"]
    assert np.isfinite(after).all() and after != before
