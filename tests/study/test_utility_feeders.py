"""Feeders that already break limits, have services, or are large enough to be screened."""

import numpy as np
import pytest
from helpers import dcvolt, shared
from network_samples import unbalanced

from dcvolt_gym import Scenario, load_scenario, make_policy, read_feeder
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.grid.connections import connections
from dcvolt_gym.grid.network.circuit import Circuit
from dcvolt_gym.grid.network.reduction import reduced
from dcvolt_gym.grid.power_flow import Device
from dcvolt_gym.sim.episode import episode_key
from dcvolt_gym.sim.family import draw_scenario
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.study import screening
from dcvolt_gym.study.answer import notes
from dcvolt_gym.study.hosting import run_study
from dcvolt_gym.study.loading import LoadingMeter
from dcvolt_gym.study.meters import Meter, MeterSet

pytestmark = pytest.mark.filterwarnings("ignore::dcvolt_gym.Notice")

# Bus 2 is the site's. Bus 3 has 2 MW on a lateral from `start`.
CASE = """function mpc = three
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 12.47 1 1.1 0.9; 2 1 0 0 0 0 1 1 0 12.47 1 1.1 0.9; 3 1 2 0 0 0 1 1 0 12.47 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 10 1 99 0];
mpc.branch = [1 2 0.04 0.08 0 {trunk_mva} 0 0 0 0 1; {start} 3 {r} 0.001 0 {lateral_mva} 0 0 0 0 1];
"""
HOUSES = """New Circuit.street basekv=12.47 mvasc3=200 mvasc1=200
New Line.trunk bus1=sourcebus bus2=end r1=0.3 x1=0.4 r0=0.3 x0=0.4 c1=0 c0=0 normamps=600 length=2 units=km
New Transformer.pole phases=1 buses=[end.1 house.1] kvs=[7.2 0.12] kvas=[25 25] %loadloss=4 xhl=2
New Load.house phases=1 bus1=house.1 kv=0.12 kw=20 pf=1 vminpu=0.8
Set voltagebases=[12.47 0.208]
Calcvoltagebases
"""
SITE = {"bus": 2, "profile": "h200", "cycle_s": 10, "peak_mw": 1}


def three_buses(folder, start=1, r=0.001, trunk_mva=50, lateral_mva=50, scales=(), **limits):
    (folder / "three.m").write_text(CASE.format(start=start, r=r, trunk_mva=trunk_mva, lateral_mva=lateral_mva))
    fields = {
        "inverters": {"buses": [2]},
        "timing": {"duration_s": 40},
        "limits": {"ignore": ["flicker", "step"], **limits},
    }
    scenario = Scenario(feeder=folder / "three.m", sites=[SITE], **fields)
    return run_study(scenario, ["none"], episodes=1, remedies=False, load_scales=scales)


def test_an_overload_or_a_low_voltage_away_from_the_site_is_listed_and_changes_nothing(tmp_path):
    sound, overloaded, low = (three_buses(tmp_path, **own) for own in ({}, {"lateral_mva": 2 / 1.1}, {"r": 0.3}))
    assert sound.best.mw == overloaded.best.mw == low.best.mw > 5 and not sound.exemptions
    assert overloaded.exemptions == [
        ("loading", "line 1-3", pytest.approx(1.1, abs=1e-3), pytest.approx(1.15, abs=1e-3), 1)
    ]
    sagged = (1 + np.sqrt(1 - 4 * 0.3 * 0.2)) / 2
    assert low.exemptions == [("voltage", "low at 3", pytest.approx(sagged), pytest.approx(sagged - 0.01), 1)]
    assert any("already breaks the loading limit at 1 place" in note for note in notes(overloaded))
    assert three_buses(tmp_path, lateral_mva=2 / 1.1, exempt=False).best.mw == 0


def test_a_site_may_add_only_the_tolerance_to_what_is_already_broken(tmp_path):
    overloaded = three_buses(tmp_path, start=2, trunk_mva=2 / 1.1).best
    assert overloaded.limited_at.words == "line 1-2" and 0.85 < overloaded.mw / (0.05 * 2 / 1.1) <= 1
    low = three_buses(tmp_path, start=2, r=0.3).best
    assert low.limited_at.words == "low at 3" and 1.5 < low.mw < 0.01 / 0.04 * 10


def test_the_worst_load_scale_decides(tmp_path):
    light, heavy, both = (three_buses(tmp_path, start=2, scales=own).best for own in ([0.3], [2], [0.3, 2]))
    assert both.mw == pytest.approx(heavy.mw, rel=0.011) and light.mw - heavy.mw == pytest.approx(3.4, rel=0.1)
    assert both.limited_at.words == "low at 3, at a load scale of 2"


def test_a_houses_service_gets_no_inverter_and_is_named_when_it_decides(tmp_path):
    pytest.importorskip("dss")
    (tmp_path / "street.dss").write_text(HOUSES)
    fields = {"feeder": tmp_path / "street.dss", "sites": [SITE | {"bus": "end"}], "timing": {"duration_s": 40}}
    scenarios = [
        Scenario(**fields, limits={"ignore": ["flicker", "step"], "primary_only": own}) for own in (False, True)
    ]
    assert scenarios[0].inverter_buses == ("end",)
    whole, primary = (run_study(each, ["none"], episodes=1, remedies=False) for each in scenarios)
    assert whole.best.limited_at.words == "low at house.1" and primary.best.mw > 2 * whole.best.mw
    assert [any("house's service" in note for note in notes(each)) for each in (whole, primary)] == [True, False]

    (end,) = connections(scenarios[0].feeder)
    ohms = 12.47**2 / 200 * np.exp(1j * np.arctan(4)) + 2 * (0.3 + 0.4j)
    assert end == ("end", 12.47, 1, 2.0, pytest.approx(12.47**2 / abs(ohms), rel=1e-3))


def test_the_highest_loading_is_that_of_solving_every_sample():
    class Everything(Meter):
        peaks = 0.0

        def record(self, stretch):
            cases = (each.reshape(-1, each.shape[2]).T for each in (stretch.levels, stretch.q))
            self.peaks = np.maximum(self.peaks, plant.physics.flow(*cases, loading=True).loading.max(axis=1))

    plant = Plant(draw_scenario(load_scenario("FieldCampus", duration_s=200), episode_key("test", 0, 1)))
    everything, meter = Everything(), LoadingMeter()
    episode_metrics(plant, make_policy("droop"), "test", 0, 4, MeterSet([everything, meter]))
    assert max(meter.peaks.values()) == pytest.approx(everything.peaks.max(), rel=1e-3)


def test_a_reduced_network_is_exact_at_nominal_load_and_close_elsewhere():
    whole = unbalanced()
    small, devices = reduced(whole, whole.nodes_at("end")), [Device("end", 1 + 0.3j)]
    rows, levels = [whole.node_names.index(name) for name in small.node_names], np.array([[0, 0.05, 0], [0, 0, 0.1]])
    exact, close = Circuit(whole, devices).flow(levels).voltages[rows], Circuit(small, devices).flow(levels).voltages
    errors, changes = np.abs(close - exact).max(axis=0), np.abs(exact - exact[:, :1]).max(axis=0)
    assert len(small) == 6 and errors[0] < 1e-9 and (errors[1:] < 0.05 * changes[1:]).all()


@pytest.mark.parametrize("policy", ["none", "volt-var"])
def test_screening_gives_the_size_that_the_whole_feeder_does(policy, monkeypatch):
    site, inverters = SITE | {"bus": 30, "random_start": True}, {"buses": [30], "ratings_mva": 0.5}
    fields = {"timing": {"duration_s": 60}, "drift": {"sd": 0.02}, "limits": {"ignore": ["flicker", "step"]}}
    scenario, sizes = Scenario(sites=[site], inverters=inverters, load_scale=0.5, **fields), []
    for fewest in (1000, 10):
        monkeypatch.setattr(screening, "FEWEST_NODES", fewest)
        study = run_study(scenario, [policy], episodes=4, margins=[0], remedies=False)
        assert study.cases[0].is_screened == (fewest == 10)
        sizes.append(study.best.mw)
    assert 0.93 * sizes[0] <= sizes[1] <= 1.01 * sizes[0]


def test_a_utilitys_feeder_is_summarised_and_gives_a_site_its_own_inverter():
    pytest.importorskip("dss")
    path = shared("feeders", "ckt5", "Master_ckt5.dss")
    lines = dcvolt("feeder", "info", path).out.splitlines()
    # 1.4255 ohms lie between the source and the substation's 12.47 kV bus.
    assert len(lines) < 250 and ["mdv201", "12.47", "0.00", "3", "108.9", "1.0160"] in map(str.split, lines)
    scenario = Scenario(feeder=read_feeder(path), sites=[SITE | {"bus": "62253"}])
    assert scenario.inverter_buses == ("62253",)
