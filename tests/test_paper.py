import numpy as np
import pytest
from helpers import dcvolt, shared

from dcvolt_gym import load_scenario, make_policy
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.loads.profile import load_profile
from dcvolt_gym.loads.workload import generate
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.draws import Draws

# The paper's table: RMS violation (1e-4), peak violation (1e-2), RMS effort (1e-4).
PUBLISHED = {
    "h200": {"none": (50.53, 3.91, 0), "droop": (3.92, 1.78, 3.02), "switching": (0.23, 0.10, 0.15)},
    "a100": {"none": (34.07, 3.99, 0), "droop": (3.08, 1.99, 2.83), "switching": (0.13, 0.04, 0.45)},
    "l40s": {"none": (30.44, 3.67, 0), "droop": (2.40, 1.80, 2.98), "switching": (0, 0, 0.23)},
    "h100": {"none": (54.07, 4.00, 0), "droop": (3.42, 1.09, 3.38), "switching": (0.25, 0.37, 1.00)},
    "two-dc": {"droop": (6.47, None, 4.81), "switching": (0.88, None, 0.25)},
}


def in_table_units(row):
    return row["violation_rms"] * 1e4, row["violation_peak"] * 1e2, row["effort_rms"] * 1e4


def test_the_table_comes_out_of_the_recordings(tmp_path):
    outcome = dcvolt("reproduce", "--traces", shared("recordings"), "--out", tmp_path, "--json")
    rows = {(row["case"], row["policy"]): row for row in outcome.json}
    found = {case for case, _ in rows}
    assert found >= {"h200", "l40s", "h100", "two-dc"} and ("a100" in found or "a100_4x.csv" in outcome.err)
    for case in found:
        for policy, published in PUBLISHED[case].items():
            ours = in_table_units(rows[case, policy])
            assert rows[case, policy]["published"]["effort_rms"] == pytest.approx(published[2] * 1e-4)
            if policy == "switching":
                assert ours[0] == pytest.approx(published[0], abs=0.3), case
                assert ours[2] == pytest.approx(published[2], rel=0.1), case
            else:
                for mine, theirs in zip(ours, published, strict=True):
                    assert theirs is None or mine == pytest.approx(theirs, rel=0.02 if policy == "none" else 0.03), case
        assert rows[case, "tuned-droop"]["cost"] < rows[case, "switching"]["cost"]
    assert {path.name for path in tmp_path.iterdir()} == {
        "single-dc.png",
        "workloads.png",
        "two-dc.png",
        "smoothing.png",
    }


def test_an_a100_file_longer_than_its_window_is_cut_to_it(tmp_path):
    power = np.empty(25_000)
    generate(load_profile("a100"), Draws(0), power)
    power[22_500:] = 0  # past the window
    rows = np.column_stack([np.arange(25_000) / 10, power * 520 / power[:22_500].mean()])
    np.savetxt(tmp_path / "a100_4x.csv", rows, "%.1f", ",", header="t,pwr", comments="")
    outcome = dcvolt("reproduce", "--traces", tmp_path, "--json")
    assert {row["case"] for row in outcome.json} == {"a100"} and "h200_4x.csv" in outcome.err
    assert in_table_units(outcome.json[0])[0] == pytest.approx(34.07, rel=0.2)


def test_a_folder_without_recordings_is_bad_input(tmp_path):
    outcome = dcvolt("reproduce", "--traces", tmp_path)
    assert outcome.status == 2 and "trace fetch" in outcome.err


@pytest.mark.parametrize("case", PUBLISHED)
def test_generated_profiles_behave_like_the_recordings(case):
    plant = Plant(load_scenario("TwoDC") if case == "two-dc" else load_scenario("SingleDC", profile=case))
    droop, switching = (
        [values.mean() for values in in_table_units(episode_metrics(plant, make_policy(name), "test", 0, 32))]
        for name in ("droop", "switching")
    )
    assert droop[::2] == pytest.approx(PUBLISHED[case]["droop"][::2], rel=0.2)
    assert 0.5 < switching[2] / PUBLISHED[case]["switching"][2] < 2
