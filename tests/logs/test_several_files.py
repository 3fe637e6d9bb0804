"""A file for each node, summed on their clocks."""

import numpy as np
import pytest
from helpers import dcvolt

from dcvolt_gym import load_scenario
from dcvolt_gym.loads.logs import read_trace
from dcvolt_gym.sim.scenario import Site
from dcvolt_gym.support.errors import InputError, Notice

EPOCH = 1_780_000_000


def node(folder, name, times, start=EPOCH):
    """Its power in watts is the time in seconds."""
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text("time,power_w\n" + "".join(f"{start + t},{t}\n" for t in times))
    return folder / name


def test_files_are_summed_on_their_clocks(tmp_path):
    files = [node(tmp_path, "a/power.csv", range(20)), node(tmp_path, "b/power.csv", np.arange(1.5, 21))]
    trace = read_trace(files)
    assert (trace.devices, trace.name) == (2, "power.csv and 1 other file")
    np.testing.assert_allclose(trace.power, 2 * np.linspace(1.5, 19, 176))
    facts = dcvolt("trace", "info", *files, "--json").json
    assert (facts["devices"], facts["duration_s"], facts["mean_w"]) == pytest.approx((2, 17.5, 20.5))
    for given in (files, {"file": [str(file) for file in files], "unit": "W"}):
        np.testing.assert_array_equal(Site(bus=2, peak_mw=1, trace=given).trace.power, trace.power)


def test_a_scenario_names_them_from_its_own_folder(tmp_path):
    for name in ("a.csv", "b.csv"):
        node(tmp_path, name, range(20))
    (tmp_path / "site.toml").write_text(
        'version = 1\n[[sites]]\nbus = 22\npeak_mw = 1\ntrace = ["a.csv", "b.csv"]\n[inverters]\nbuses = [22]\n'
    )
    assert load_scenario(tmp_path / "site.toml").sites[0].trace.mean_w == pytest.approx(19)


def test_each_file_has_its_own_format_unit_and_zone(tmp_path):
    rows = "".join(f'{{"time": "2026-05-28T22:26:{40 + t}+02:00", "power_kw": 2}}\n' for t in range(20))
    (tmp_path / "b.jsonl").write_text(rows)
    trace = read_trace((node(tmp_path, "a.csv", range(20)), str(tmp_path / "b.jsonl")))
    np.testing.assert_allclose(trace.power, np.linspace(2000, 2019, 191))


def test_a_file_given_twice_counts_once(tmp_path):
    file = node(tmp_path, "a.csv", range(20))
    with pytest.warns(Notice, match="twice"):
        assert read_trace([file, tmp_path / "." / "a.csv"]).devices == 1


def test_files_with_no_dates_start_together(tmp_path):
    with pytest.warns(Notice, match="as if started together"):
        assert read_trace([node(tmp_path, name, range(20), start=0) for name in "ab"]).mean_w == pytest.approx(19)


@pytest.mark.filterwarnings("ignore::dcvolt_gym.support.errors.Notice")
def test_files_that_follow_each_other_are_not_summed(tmp_path):
    files = [node(tmp_path, "a.csv", range(20)), node(tmp_path, "b.csv", range(20), start=EPOCH + 3600)]
    with pytest.raises(InputError, match=r"'a.csv' ends 3,581.0 s before 'b.csv'.*join them.*--period"):
        read_trace(files)
    assert read_trace(files, period_s=1).mean_w == pytest.approx(19)
    (tmp_path / "both.csv").write_text("".join(file.read_text() for file in files))
    assert read_trace(tmp_path / "both.csv").duration_s == pytest.approx(3619)


def test_a_fault_names_its_file(tmp_path):
    (tmp_path / "b.csv").write_text("")
    with pytest.raises(InputError, match=r"b\.csv: it is empty"):
        read_trace([node(tmp_path, "a.csv", range(20)), tmp_path / "b.csv"])
    with pytest.raises(InputError, match="at least one file"):
        read_trace([])
