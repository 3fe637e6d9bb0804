"""What the commands print, and how they end when the machine is in the way."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from bench_samples import DROOP, SHORT
from helpers import ROOT, dcvolt

import dcvolt_gym

RUN = ("run", "short.toml", "--policy", "droop")
BENCH = ("bench", "--task", "short.toml", "--policy", "droop", "--episodes", 1, "--jobs", 1)


def test_the_version():
    release = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert dcvolt("--version").out == f"dcvolt-gym {release}\n"


@pytest.mark.parametrize("width", [50, 80, 140])
def test_the_ranking_alone_is_printed_and_fits(desk, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    out = dcvolt("leaderboard").out
    assert max(map(len, out.splitlines())) <= width and "violation RMS" not in out
    track = "local +" * (width >= 80)
    assert re.search(rf"^ +1 +bptt +{track}85\.3", out, re.M) and ("4.96" in out) == (width == 140)
    assert re.search(r"volt-var is n/a on SingleDC, [^.]*rating", " ".join(out.split()))


def test_no_name_is_cut_in_a_usual_terminal(desk):
    assert len(re.findall(r"^ +\d+ +tuned-switching ", dcvolt("leaderboard").out, re.M)) == 3  # once in each ranking


def test_a_flag_prints_each_tasks_table(desk):
    assert "Smoothing (paper)" in dcvolt("leaderboard", "--tables").out


def test_run_and_bench_print_one_peak(desk):
    in_run, in_bench = (re.search(r"^ droop .*", dcvolt(*words).out, re.M)[0].split() for words in (RUN, BENCH))
    assert in_run[3] == in_bench[2] != "0.00"


def test_a_librarys_own_output_does_not_spoil_json(desk):
    noisy = (
        "import atexit, ctypes, os\nos.write(1, b'raw')\nctypes.CDLL(None).puts(b'C')\natexit.register(print, 'bye')"
    )
    (desk / "mine.py").write_text(noisy + DROOP)
    command = [sys.executable, "-m", "dcvolt_gym", *RUN[:3], "mine.py:Mine", "--json"]
    assert json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["cost"] > 0


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_standard_output_is_one_message(desk):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(
            [sys.executable, "-m", "dcvolt_gym", "init"], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and "No space left" in done.stderr


@pytest.mark.parametrize("command", [BENCH, ("leaderboard",), ("tune", "short.toml")], ids=lambda words: words[0])
def test_an_out_that_cannot_be_entered_is_one_message(desk, command):
    status, _, err = dcvolt(*command, "--out", "x" * 300 + "/out")  # unlike a permission, this holds for root too
    assert status == 2 and "too long" in err


def test_more_envs_than_the_memory_holds_are_refused(monkeypatch):
    from dcvolt_gym.support import memory

    monkeypatch.setattr(memory, "total_memory", lambda: 2**20)
    with pytest.raises(dcvolt_gym.InputError, match="more memory than there is"):
        dcvolt_gym.make_vec("Overswing", 64)


def test_run_refuses_endless_episodes_and_shows_progress_on_many(desk, monkeypatch):
    monkeypatch.setattr("dcvolt_gym.cli.run.QUIET_S", 1e-9)
    monkeypatch.setattr("dcvolt_gym.cli.output.LINE_EVERY_S", 0)
    assert dcvolt(*RUN, "--episodes", 10**9).status == 2
    assert re.findall(r"Playing: (\d+)%", dcvolt(*RUN, "--episodes", 64).err) == ["0", "50", "100"]


def test_one_bad_value_is_one_fault(desk):
    (desk / "short.toml").write_text(SHORT.replace("random_start = true", "power_factor = 2"))
    status, _, err = dcvolt(*RUN)
    assert (status, "power_factor" in err, "at least 1 item" in err) == (2, True, False)
