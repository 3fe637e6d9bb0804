"""Policies on tasks with batteries: who gets which rows, the reference rules, and the bound."""

import clarabel
import numpy as np
import pytest
from helpers import changed, dcvolt
from scipy import sparse

import dcvolt_gym
from dcvolt_gym.control.all_rows import for_all_rows
from dcvolt_gym.control.bound.batteries import CHARGE_MARGIN, RAMP_MARGIN, best_draw
from dcvolt_gym.control.loading.lookup import build_policy
from dcvolt_gym.control.rollout import episode_metrics, record
from dcvolt_gym.control.rules.battery import CENTRED, SWITCHING, ChargeRule
from dcvolt_gym.loads.trace import Trace
from dcvolt_gym.sim.plant import Plant

SHORT = {"duration_s": 200, "unscored_s": 50}
DEVICES = {"ramp_limit": 0.04, "battery": {"power_share": 0.7, "energy_s": 5}}


class Spy:
    """A policy written for 0.2, which knows nothing of batteries."""

    def reset(self, context):
        self.context, self.shapes = context, set()

    def act(self, observation):
        self.shapes.add(observation.shape)
        return np.zeros(observation.shape[:2])


def actions_of(policy, env, steps=30):
    observation, actions = env.reset(seed=3)[0], []
    policy.reset(env.unwrapped.context)
    for _ in range(steps):
        actions.append(policy.act(observation[None])[0])
        observation = env.step(actions[-1])[0]
    return np.array(actions)


@pytest.mark.parametrize("task", ["AC", "FieldSite"])
def test_a_policy_without_kinds_is_told_what_it_was_told_without_batteries(task):
    before, after = Spy(), Spy()
    for policy, site in ((before, {}), (after, DEVICES)):
        metrics = episode_metrics(Plant(changed(task, timing=SHORT, site=site)), policy, "train", 0, 2)
    assert metrics["battery_cycles"].all() and before.shapes == after.shapes == {(2, 8, 5)}
    for name, value in vars(before.context).items():
        assert np.array_equal(getattr(after.context, name), value), name


def test_a_policy_with_both_kinds_gets_every_row_and_each_batterys_nameplate():
    policy = Spy()
    policy.kinds = ("inverter", "battery")
    episode_metrics(Plant(changed("BatteryCampus", timing=SHORT)), policy, "train", 0, 3)
    context, own = policy.context, policy.context.nameplates["battery"]
    assert policy.shapes == {(3, 10, 5)} and context.kinds == ("inverter",) * 8 + ("battery",) * 2
    assert context.ratings[:, 8:] == pytest.approx(own["peak"] * own["power_share"]) and context.r_self.shape == (3, 10)
    edges = own["energy_s"] * 2 * own["ramp_limit"] / 0.63**2
    assert len(np.unique(edges)) == 6 and ((edges > 0.4) & (edges < 1.3)).all()


@pytest.mark.parametrize(
    ("name", "settings"), [("droop", CENTRED), ("volt-var", CENTRED), ("switching", SWITCHING), ("ppo", SWITCHING)]
)
def test_shipped_policies_play_in_a_users_loop_with_their_rule(name, settings):
    class Reference(Spy):
        def battery_rule(self):
            return ChargeRule(settings)

    env = dcvolt_gym.make("BatterySite")
    expected = actions_of(for_all_rows(Reference()), env)[:, -1]
    assert np.ptp(expected) > 1 and actions_of(dcvolt_gym.make_policy(name), env)[:, -1] == pytest.approx(expected)


def test_the_switching_rule_is_full_at_low_load_and_the_centred_one_half_full():
    load = np.where(np.arange(8001) // 1000 % 2, 0.4, 1.0)
    site = {"bus": 22, "peak_mw": 2, "trace": Trace(load, "made"), **DEVICES}
    scenario = dcvolt_gym.Scenario(physics="ac", sites=[site], inverters={"buses": [22]}, timing={"duration_s": 800})
    charges = {
        name: record(Plant(scenario), build_policy(name, None), "test", 0).charge[[695, 795], 0]
        for name in ("switching", "droop", "none")
    }
    assert charges["switching"] == pytest.approx([0, 1], abs=0.01)
    assert charges["droop"] == pytest.approx(0.5, abs=0.01) and (charges["none"] == 0.5).all()


def test_a_per_agent_class_may_steer_batteries_and_mixing_their_rows_is_found():
    @dcvolt_gym.per_agent
    class Chase:
        kinds = ("inverter", "battery")

        def reset(self, context):
            self.ramp_limit = context.nameplates["battery"]["ramp_limit"] if context.kinds == ("battery",) else np.inf

        def act(self, row):
            return (row[0] - row[2]) / self.ramp_limit

    class Peek(Spy):
        kinds, track = ("inverter", "battery"), "local"

        def act(self, observation):
            return np.hstack([0 * observation[:, :8, 0], observation[:, :1, 0]])

    task = changed("AC", timing={"duration_s": 40, "unscored_s": 10}, site=DEVICES)
    board = {
        entry["policy"]: entry["tasks"]["changed"]
        for entry in dcvolt_gym.evaluate([Chase, Peek], tasks=task, episodes=1)["entries"]
    }
    assert board["Chase"]["unranked_means"]["battery_cycles"] > 0 and board["Chase"]["unranked_means"]["pst"] > 0
    assert "the action of battery_1 changed" in board["Peek"]["reason"]


def test_the_best_draw_is_the_optimum_that_clarabel_finds():
    steps, ramp_limit, energy_s = 120, 0.02, 2.0
    plant = Plant(changed("AC", timing={"duration_s": steps, "unscored_s": 0}))
    load = np.where(np.arange(10 * steps + 1) // 173 % 2, 0.4, 1.0)
    between = np.array(
        [np.interp(np.arange(1, len(load)) / 10, np.arange(steps + 1), row) for row in np.eye(steps + 1)]
    ).T
    change, drawn, used = np.diff(np.eye(steps + 1), axis=0), 0.1 * between.cumsum(axis=0), 0.1 * load[1:].cumsum()
    # The unknowns are the draws, and then each step's excess over the ramp limit.
    excess, nothing = -np.eye(steps), np.zeros((10 * steps, steps))
    rows = np.block(
        [[np.eye(1, steps + 1), nothing[:1]], [change, excess], [-change, excess], [drawn, nothing], [-drawn, nothing]]
    )
    price = 0.05**2 / 10
    curvature = sparse.block_diag([2 * price * between.T @ between, 2 * np.eye(steps)], "csc")
    slope, options = np.append(-2 * price * between.T @ load[1:], np.zeros(steps)), clarabel.DefaultSettings()
    options.verbose, cones = False, [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(rows) - 1)]

    def optimum(margin):
        room = (0.5 - margin) * energy_s
        limits = np.hstack([1.0, np.full(2 * steps, ramp_limit * (1 - RAMP_MARGIN)), room + used, room - used])
        solved = clarabel.DefaultSolver(
            sparse.triu(curvature, format="csc"), slope, sparse.csc_matrix(rows), limits, cones, options
        ).solve()
        assert np.array(solved.x)[steps + 1 :].max() > 0.005  # so this battery is too small to keep the limit
        return solved.obj_val + price * load[1:] @ load[1:]

    draws, charges = best_draw(plant, load, ramp_limit, 1.0, energy_s, 1.0)
    beyond = np.maximum(np.abs(np.diff(draws)) - ramp_limit * (1 - RAMP_MARGIN), 0)
    cost = beyond @ beyond + price * np.sum((between @ draws - load[1:]) ** 2)
    # The margin is a penalty, so the plan uses some of it, but never more than the whole battery.
    margin_left = 0.5 - np.abs(drawn @ draws - used).max() / energy_s
    assert 0 < margin_left <= CHARGE_MARGIN
    assert cost == pytest.approx(optimum(margin_left), rel=0.005)
    assert 0 < charges.min() < charges.max() < 1


@pytest.mark.parametrize("others", [{}, {"floor": {"share": 0.6}, "compensator": {}}], ids=["alone", "with others"])
def test_the_bound_beats_the_rules_on_every_episode(others):
    plant = Plant(changed("BatterySite", timing=SHORT, site=others))
    costs = {
        name: episode_metrics(plant, build_policy(name, plant), "validation", 0, 4)["cost"]
        for name in ("bound", "switching", "droop")
    }
    assert (costs["bound"] < np.minimum(costs["switching"], costs["droop"])).all()


def test_run_reports_the_batterys_figures_and_draws_it(tmp_path):
    arguments = ("--policy", "none", "--policy", "switching", "--duration", 100, "--plot", tmp_path / "episode.svg")
    idle, steered = dcvolt("run", "BatterySite", *arguments, "--json").json
    assert idle["battery_cycles"] == idle["extra_energy_share"] == 0 < steered["extra_energy_share"] < 0.05
    assert steered["ramp_violation_rms"] < idle["ramp_violation_rms"] <= idle["violation_rms"]
    assert "Charge" in (tmp_path / "episode.svg").read_text()
