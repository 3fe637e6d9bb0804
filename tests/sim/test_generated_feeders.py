import pickle
import re
from collections import Counter

import numpy as np
import pytest
import reference
from helpers import FIELD_TASKS, changed, dcvolt

from dcvolt_gym import InputError, Scenario, load_scenario
from dcvolt_gym.control.policy import running_context
from dcvolt_gym.sim.episode import SPLITS, episode_key
from dcvolt_gym.sim.export import episode_files
from dcvolt_gym.sim.family import design_of
from dcvolt_gym.sim.local_reward import LocalReward
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator

SHORT = {"duration_s": 80, "unscored_s": 20}
WORKLOAD = [{"profile": "h100"}]


def short(task, **tables):
    return changed(task, timing=SHORT, **tables)


def family(**ranges):
    return Scenario(physics="ac", feeder={"generated": ranges}, sites=WORKLOAD, timing=SHORT)


def play(scenario, envs=1, first=0, **options):
    """The last env's observations, rewards and voltages under actions that push the voltage out of band."""
    simulator = Simulator(Plant(scenario), envs, "validation", keep_voltages=True, **options)
    rows = [simulator.start_all(3, first)[-1]]
    actions = np.random.default_rng(0).uniform(-1, 1, (simulator.plant.steps, simulator.plant.agents))
    actions[:15] = 0.6
    steps = []
    for action in actions:
        observations, rewards, _ = simulator.step(np.tile(action, (envs, 1)))
        rows.append(observations[-1])
        own = simulator.plant_of(envs - 1)
        steps.append(
            (rewards[-1], simulator.voltages[-1][:, own.rows], simulator.q[-1].copy(), simulator.taps[-1].copy())
        )
    return simulator, actions, np.array(rows), *map(np.array, zip(*steps, strict=True))


def exported(scenario, folder, number=0):
    for name, text in episode_files(scenario, "validation", 3, number).items():
        (folder / name).write_text(text)
    return load_scenario(folder / "scenario.toml")


@pytest.mark.parametrize("task", ["FieldFaults", "FieldTaps"])
@pytest.mark.parametrize("physics", ["ac", "linear"])
def test_an_episode_depends_on_its_key_alone(task, physics):
    scenario = short(task, physics=physics)
    alone, batched = play(scenario, first=18), play(scenario, envs=19)
    assert all(np.array_equal(one, other) for one, other in zip(alone[2:], batched[2:], strict=True))
    used = batched[0]  # whose env 4 held another feeder
    seen = used.new_observations()
    used.start(4, seen, 3, 18)
    copy = pickle.loads(pickle.dumps(used))
    assert np.array_equal(seen[4], alone[2][0])
    for simulator in (used, copy):
        assert np.array_equal(simulator.step(np.tile(alone[1][0], (19, 1)))[0][4], alone[2][1])


def test_no_two_episodes_or_splits_share_a_feeder():
    scenario = load_scenario("FieldSite")
    trunks = [design_of(scenario, episode_key(split, 0, n)).trunk for split in SPLITS for n in range(100)]
    assert len({trunk.spans[0].km for trunk in trunks}) == 300


@pytest.mark.parametrize("task", FIELD_TASKS)
def test_draws_keep_to_their_ranges(task):
    scenario = load_scenario(task)
    ranges, designs = scenario.family, [design_of(scenario, key) for key in range(200)]
    for design in designs:
        peak, load = sum(site.peak for site in design.sites), sum(design.loads.values()).real
        assert ranges.site_share[0] <= peak <= ranges.site_share[1]
        assert ranges.load_share[0] <= load <= ranges.load_share[1]
        assert (
            len(design.ratings) == 8 and 0 < min(design.ratings.values()) < sum(design.ratings.values()) <= peak + load
        )
        assert 20 <= 2 + len({bus for bus, _ in design.loads}) <= 70
    counts = Counter((len(design.sites), len(design.trunk.banks)) for design in designs)
    assert set(counts) == {"FieldCampus": {(2, 0), (3, 0)}, "FieldTaps": {(1, 1), (1, 2)}}.get(task, {(1, 0)})
    assert 70 < sum(bool(design.pv) for design in designs) < 130


def test_other_feeders_generation_and_charging_are_added_to_the_same_draw():
    wider = family(other_feeders=2, generation_share=0.1, charging_share=0.03)
    plain, wide = design_of(family(), 5), design_of(wider, 5)
    assert (plain.trunk, plain.sites) == (wide.trunk, wide.sites)
    assert sum(wide.loads[point] - load for point, load in plain.loads.items()) == pytest.approx(-0.1 - 0.03j)
    assert sum(span.start == 100 for span in wide.laterals) == 2 and len(wide.loads) == len(plain.loads) + 12


@pytest.mark.parametrize("three_phase", [False, True])
def test_a_family_with_other_feeders_plays_as_its_exported_feeder(three_phase, tmp_path):
    scenario = family(other_feeders=[1, 3], generation_share=0.2, peak_spread=0.2, three_phase=three_phase)
    np.testing.assert_allclose(play(exported(scenario, tmp_path))[2], play(scenario)[2], atol=2e-4)
    ((least, most),) = (site.peak_mw for site in Plant(scenario).drawn(0).scenario.sites)
    assert most / least == pytest.approx(1.5)


def test_the_estimated_swing_is_near_the_true_one():
    plant = Plant(load_scenario("FieldSite"))
    for key in range(0, 80, 4):
        drawn = Plant(plant.drawn(key).scenario.model_copy(update={"episode_key": key}))
        simulator = Simulator(drawn, 1)
        simulator.start_all(0)
        (site,), loads = drawn.scenario.sites, simulator.loads[0, :, :2].copy()
        loads[0] = np.array([site.low_ratio, 1]) * site.peak_mw[0] / drawn.feeder.base_mva
        swing = np.ptp(drawn.physics.flow(loads, simulator.q.T.repeat(2, axis=1)).voltages[drawn.site_nodes[0][0]])
        assert swing == pytest.approx(design_of(plant.scenario, key).swing, rel=0.3)


@pytest.mark.parametrize("task", FIELD_TASKS[:3])
def test_an_exported_radial_feeder_plays_the_same_and_agrees_with_another_solver(task, tmp_path):
    original, actions, seen, rewards, voltages, *_ = play(short(task), first=1)
    scenario = exported(short(task), tmp_path, 1)
    again, _, seen_again, rewards_again, *_ = play(scenario)
    np.testing.assert_allclose(seen_again, seen, atol=2e-5)
    np.testing.assert_allclose(rewards_again, rewards, rtol=1e-3, atol=1e-7)
    for name, value in original.metrics().items():
        assert again.metrics()[name] == pytest.approx(value, rel=1e-3), name
    expected, losses, *_ = reference.simulate(scenario, again.episode(0), actions)
    order = [scenario.feeder.buses.index(bus) for bus in original.plant_of(0).feeder.buses]
    np.testing.assert_allclose(voltages, expected[:, :, order], atol=1e-6)

    loads, metrics = again.loads[0, :, 201:], original.metrics()
    demand = loads[: len(scenario.sites)].sum(axis=0) + scenario.feeder.p_load.sum() * (1 + loads[-1])
    assert metrics["loss_share"] == pytest.approx(losses[20:].mean() / demand.mean(), rel=1e-4)
    excess = np.maximum(np.abs(expected[20:, :, 1:] - 1.0125) - 0.0375, 0)
    assert excess.any() and metrics["violation_rms"] == pytest.approx(np.sqrt((excess**2).mean()), rel=1e-3)


@pytest.mark.filterwarnings("ignore::dcvolt_gym.Notice")
def test_an_exported_three_phase_feeder_plays_the_same_and_agrees_with_opendss(tmp_path):
    from opendss.oracle import OpenDSS

    task = short("FieldTaps", drift=None)
    original, _, seen, _, voltages, q, taps = play(task, first=2)
    scenario = exported(task, tmp_path, 2)
    _, _, seen_again, _, _, _, taps_again = play(scenario)
    assert np.ptp(taps, axis=0).any() and np.array_equal(taps_again, taps[:, : taps_again.shape[1]])
    np.testing.assert_allclose(seen_again, seen, atol=2e-5)

    plant, engine = original.plant_of(0), OpenDSS(tmp_path / "feeder.dss")
    devices = [*plant.model.devices, *((bus, -1j) for bus in plant.scenario.inverter_buses)]
    for number, (bus, _) in enumerate(devices):
        engine.add_device(f"d{number}", str(bus), delta=False)
    for step in range(0, 80, 7):
        for number, level in enumerate([*original.loads[0, : plant.sources, 10 * step + 10], *q[step]]):
            engine.draw(f"d{number}", devices[number][1] * level * plant.feeder.base_mva)
        for regulator, tap in zip(plant.feeder.regulators, taps[step], strict=False):
            engine.run(f"{plant.feeder.elements[regulator.element].name}.taps=[1 {1 + 0.00625 * tap}]")
        engine.circuit.Solution.SolveNoControl()
        np.testing.assert_allclose(voltages[step, -1], engine.voltages(plant.feeder.node_names), atol=1e-5)


@pytest.mark.filterwarnings("ignore::dcvolt_gym.Notice")
def test_export_carries_recordings_and_profiles_of_ones_own(tmp_path):
    log = tmp_path / "job.csv"
    log.write_text("time_s,power_w\n" + "".join(f"{t / 10},{300 + 400 * (t // 70 % 2) + t % 7}\n" for t in range(900)))
    own = load_scenario("FieldSite").sites[0].profile[0].model_copy(update={"compute_s": 9.0})
    for number, workload in enumerate([{"trace": log}, {"profile": own}]):
        (tmp_path / str(number)).mkdir()
        scenario = load_scenario(short("FieldSite"), **workload)
        np.testing.assert_allclose(play(exported(scenario, tmp_path / str(number)))[2], play(scenario)[2], atol=2e-5)


def test_the_export_command(tmp_path):
    arguments = ("feeder", "export", "FieldSite", "--episode", 1, "--out", tmp_path)
    assert dcvolt(*arguments).out.split() == [str(tmp_path / "feeder.m"), str(tmp_path / "scenario.toml")]
    assert load_scenario(tmp_path / "scenario.toml").episode_key == episode_key("test", 0, 1)
    assert "generated" in (tmp_path / "feeder.m").read_text()
    assert "--overwrite" in dcvolt(*arguments).err
    assert "one feeder for all episodes" in dcvolt("feeder", "export", "AC", "--out", tmp_path).err
    assert "dcvolt feeder export" in dcvolt("stability", "FieldSite").err


def test_nameplates_are_each_envs_own():
    simulator = Simulator(Plant(load_scenario("FieldSite")), 3)
    assert np.isnan(running_context(simulator).x_self).all()
    simulator.start_all(0)
    context = running_context(simulator)
    assert (context.band, context.buses) == ((0.975, 1.05), tuple(range(1, 9)))
    assert context.ratings.shape == context.r_self.shape == (3, 8) and context.droop_gain.shape == (3, 1)
    for env in range(3):
        plant = simulator.plant_of(env)
        at = [plant.feeder.buses.index(bus) for bus in plant.scenario.inverter_buses]
        x = reference.shared_impedance(plant.feeder, plant.feeder.x)[np.ix_(at, at)]
        assert context.x_self[env] == pytest.approx(x.diagonal())
        assert context.gain_limit[env, 0] == pytest.approx(2 / np.linalg.eigvalsh(x)[-1])


def test_the_local_reward_follows_the_feeder():
    simulator, _, _, _, voltages, *_ = play(short("FieldSite", band=(1.0, 1.01)), envs=2)
    plant, local = simulator.plant_of(1), LocalReward(simulator)
    x = reference.shared_impedance(plant.feeder, plant.feeder.x)
    squares = (np.maximum(np.abs(voltages[-1] - 1.005) - 0.005, 0) ** 2).sum(axis=0)[1:]
    weights = x[1:, plant.model.positions] ** 2 / np.outer(x.diagonal()[1:], plant.model.x_self)
    assert squares.any() and local(np.zeros(2))[1] == pytest.approx(-100 * (squares @ weights + simulator.dq[1] ** 2))


def test_a_range_of_inverters_leaves_the_rest_without_a_rating():
    simulator, _, seen, *_ = play(family(inverters=[2, 6], site_inverter_share=0.8), envs=32)
    ratings = running_context(simulator).ratings
    assert set((ratings > 0).sum(axis=1)) == {2, 3, 4, 5, 6}
    assert np.isfinite(seen).all() and not simulator.q[ratings == 0].any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: family(regulators=1), "three_phase = true"),
        (lambda: family(buses=[200, 300]), "give 10 to 74 buses"),
        (lambda: family(sites=9), "each site has an inverter"),
        (lambda: family(trunk_kms=3), "Did you mean 'trunk_km'"),
        (lambda: family(swing=[0.5, 0.6]), "Widen those ranges"),
        (lambda: family(swing=[0.07, 0.070001]), "Widen those ranges"),
        (lambda: short("FieldSite", site={"bus": 4, "peak_mw": 3}), "a site's size is drawn"),
        (lambda: short("FieldSite", inverters={"buses": [3]}), "inverters.buses is drawn"),
    ],
)
def test_a_family_that_cannot_be_drawn_says_why(make, message):
    with pytest.raises((InputError, ValueError), match=re.escape(message)):
        make()


def test_a_family_that_loads_has_a_feeder_for_every_episode(monkeypatch):
    tight = family(swing=[0.07, 0.07004])
    monkeypatch.setattr("dcvolt_gym.grid.generated.design.TRIES", 1)  # an episode's draw has no limit
    assert all(0.07 <= design_of(tight, key).swing <= 0.07004 for key in range(3))
