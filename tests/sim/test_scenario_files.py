import re
import warnings

import numpy as np
import pytest
from helpers import dcvolt
from hypothesis import given, settings
from hypothesis import strategies as st

import dcvolt_gym
from dcvolt_gym import InputError, Notice, load_scenario
from dcvolt_gym.control.fingerprint import fingerprint
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.paths import shipped

SMALL = """# Zürich
version = 1
[[sites]]
bus = 22
profile = "h100"
swing = 0.09
[inverters]
buses = [21, 22]
[timing]
duration_s = 60
"""
TEMPLATE = shipped("benchmarks", "scenario-template.toml").read_text()
EVERY_OPTION = re.sub(r"^# (?=\[|(?!trace|lines|base_kv)\w+ = )", "", TEMPLATE, flags=re.M)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def write_log(path, power):
    return write(path, "time_s,power_w\n" + "".join(f"{i / 10},{value}\n" for i, value in enumerate(power)))


def square(samples, low=400, high=1000):
    return np.where(np.arange(samples) % 200 < 80, low, high)


def first_load(scenario):
    simulator = Simulator(Plant(scenario), 1)
    simulator.start_all(0)
    return simulator.loads[0, 0]


def test_init_writes_a_scenario_that_runs_and_is_not_overwritten(tmp_path):
    path = tmp_path / "mine.toml"
    assert dcvolt("init", path).status == 0
    assert dcvolt("run", path, "--policy", "droop", "--json").json["losses_w"] > 1e5
    write(path, SMALL)
    assert dcvolt("init", path).status == 2 and path.read_text(encoding="utf-8") == SMALL


def test_every_option_in_the_template_works(tmp_path):
    path = write(tmp_path / "all.toml", EVERY_OPTION)
    scenario = load_scenario(path)
    assert scenario.sites[0].storage and scenario.sites[0].churn and scenario.inverters.trip and scenario.drift
    assert dcvolt("run", path, "--policy", "switching", "--json").json["cost"] > 0


def test_a_file_works_in_all_three_apis(tmp_path):
    path = write(tmp_path / "small.toml", SMALL)
    seen = dcvolt_gym.make(path).reset(seed=1)[0]
    assert np.array_equal(dcvolt_gym.make_vec(str(path), 2).reset(seed=0)[0][1], seen)
    assert np.array_equal(dcvolt_gym.parallel_env(path).reset(seed=1)[0]["inverter_22"], seen[1])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "saved.toml").write_bytes(SMALL.replace("\n", "\r\n").encode(encoding))
    clean = write(tmp_path / "clean.toml", SMALL)
    assert fingerprint(Plant(load_scenario(tmp_path / "saved.toml"))) == fingerprint(Plant(load_scenario(clean)))


def test_capitals_and_pasted_spaces_are_taken(tmp_path):
    text = SMALL.replace("version = 1", 'version\u00a0= 1\nphysics = "AC"').replace("h100", "H100")
    assert load_scenario(write(tmp_path / "s.toml", text)).physics == "ac"


def test_paths_are_relative_to_the_file(tmp_path):
    write_log(tmp_path / "study/data/job.csv", square(601))
    write(tmp_path / "study/data/b.csv", "bus,p_kw,q_kvar\n1,0,0\n21,100,50\n22,100,50\n")
    write(tmp_path / "study/data/l.csv", "from,to,r_ohm,x_ohm\n1,21,1,1\n21,22,1,2\n")
    text = SMALL.replace('profile = "h100"', r"trace = 'data\job.csv'")
    text += '[feeder]\nfile = "data/b.csv"\nlines = "data/l.csv"\nbase_kv = 10\nslack_bus = 1\n'
    plant = Plant(load_scenario(write(tmp_path / "study/s.toml", text)))
    np.testing.assert_allclose(plant.model.x_self, [0.1, 0.3])
    assert plant.cycle_s == pytest.approx(20, rel=0.02)
    assert plant.droop_gain == pytest.approx(0.6855 * 2 / np.linalg.eigvalsh([[0.1, 0.1], [0.1, 0.3]])[-1], rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("swing", "swnig", r"unknown key 'sites\[1\].swnig'. Did you mean 'swing'"),
        ("[timing]", "[timeing]", "Did you mean 'timing'"),
        ('"h100"', '"h1000"', "Did you mean 'h100'"),
        ("version = 1", "", "needs the line 'version = 1'"),
        ("version = 1", "version = 2", "Upgrade"),
        ("0.09", "0,09", "line 6.*decimals take a point"),
        ("0.09", "9", "9% is 0.09"),
        ("0.09", "[0.1, 0.09]", "runs backwards"),
        ("0.09", "nan", "finite"),
        ("swing = 0.09", "", "swing or peak_mw"),
        ('"h100"', "\u201ch100\u201d", "curly quotes"),
        ("bus = 22", "bus = 1", "substation"),
        ("[21, 22]", "[21, 21, 99]", r"(?s)listed 2 times.*no bus 99"),
        ("[21, 22]", "[21, 22]\nratings_mva = [1, 2, 3]", "3 values"),
        ("[21, 22]", '[21, 22]\nstart = "flat"', "every bus"),
        ("duration_s = 60", "duration_s = 1e12", "duration_s.*less than"),
        ("duration_s = 60", "duration_s = 60\ncontrol_s = 0.25", "whole number"),
        ("duration_s = 60", "duration_s = 60\nunscored_s = 60", "nothing would be scored"),
        ('profile = "h100"', 'trace = "gone.csv"', "gone.csv"),
        ('profile = "h100"', 'trace = {file = "a.csv", trim_idel = true}', "Did you mean 'trim_idle'"),
    ],
)
def test_a_fault_is_named_with_its_mend(tmp_path, old, new, message):
    outcome = dcvolt("run", write(tmp_path / "s.toml", SMALL.replace(old, new)), "--policy", "none")
    assert outcome.status == 2 and "s.toml" in outcome.err and re.search(message, outcome.err), outcome.err


ODD_VALUES = [
    "0",
    "-1",
    "1e-30",
    "1e8",
    "1e300",
    "inf",
    '""',
    '"x"',
    "true",
    "[]",
    "[0, 0]",
    "[[1]]",
    "{}",
    "1979-05-27",
]


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.data())
def test_a_mangled_file_plays_or_is_refused(tmp_path_factory, data):
    lines = [line for line in EVERY_OPTION.replace("1200", "30").replace("300", "5").splitlines() if line.strip("# ")]
    for _ in range(data.draw(st.integers(1, 2))):
        at = data.draw(st.integers(0, len(lines) - 1))
        key = lines[at].partition("=")[0]
        odd = st.sampled_from([f"{key}= {value}" for value in ODD_VALUES])
        lines[at] = data.draw(st.one_of(odd, odd, st.just(""), st.text(max_size=8)))
    path = write(tmp_path_factory.getbasetemp() / "mangled.toml", "\n".join(lines))
    try:
        env = dcvolt_gym.make(path)
        env.reset(seed=0)
        seen, reward, *_ = env.step(np.ones(env.action_space.shape))
    except InputError as error:
        assert "mangled.toml" in str(error)
    else:
        assert np.isfinite(reward) and seen in env.observation_space


def test_a_short_recording_is_repeated_with_a_notice(tmp_path):
    with pytest.warns(Notice, match="repeated"):
        load = first_load(load_scenario("SingleDC", trace=write_log(tmp_path / "job.csv", square(1000))))
    assert np.array_equal(load[:1000], load[1000:2000]) and load.min() / load.max() == pytest.approx(0.4)


def test_a_flat_recording_is_refused_for_a_swing_but_takes_a_peak(tmp_path):
    log = write_log(tmp_path / "flat.csv", [700] * 12001)
    outcome = dcvolt("run", "Overswing", "--trace", log)
    assert outcome.status == 2 and "flat" in outcome.err and "peak_mw" in outcome.err
    np.testing.assert_allclose(first_load(load_scenario("AC", trace=log)), 0.9)


def test_a_signed_recording_gives_only_its_shape(tmp_path):
    log = write_log(tmp_path / "signed.csv", square(27001, -0.04, 0.03))
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        load = first_load(load_scenario("SingleDC", trace=log))
    assert any("only its shape" in str(notice.message) for notice in notices)
    assert load.min() / load.max() == pytest.approx(0.46)


def test_names_and_ids_find_the_same_task():
    assert load_scenario("singledc") is load_scenario("dcvolt/SingleDC-v0")
    with pytest.raises(InputError, match="Did you mean 'Overswing'"):
        load_scenario("Overswng")
    with pytest.raises(ValueError, match="frozen"):
        load_scenario("AC").physics = "linear"
