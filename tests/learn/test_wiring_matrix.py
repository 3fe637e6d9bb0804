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

PLANTS = [Plant(changed("Overswing", timing={"duration_s": 6, "unscored_s": 0}))]
RULE = {"gain_share": 0.5, "deadband": 0.02, "scale": 0.5, "headroom": 300, "volt_var": 0.5}
WIRINGS = {
    "central": {"track": "central"},
    "raw": {"inputs": "raw"},
    "features-v1": {"inputs": "features-v1"},
    "features-v2": {"inputs": "features-v2"},
    "frames": {"frames": 2},
    "residual": {"residual": RULE},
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
    **dict.fromkeys(("bptt", "adjoint"), ("central", "raw", "frames", "all at once")),
}


def test_the_matrix_has_every_key_and_algorithm():
    assert set(WIRINGS["all at once"]) == set(Wiring.model_fields) and set(RULE) == set(Residual.model_fields)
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
    trainer = make_trainer(recipe, PLANTS, 0)
    before = episode_metrics(PLANTS[0], exported(trainer, recipe, PLANTS), "validation", 0, 1)["cost"]
    trainer.update(1e-2)
    after = episode_metrics(PLANTS[0], exported(trainer, recipe, PLANTS), "validation", 0, 1)["cost"]
    assert np.isfinite(after).all() and after != before
