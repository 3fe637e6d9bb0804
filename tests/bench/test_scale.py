import os
import random
import signal
import subprocess
import sys
import time

import pytest
from bench_samples import DROOP, by_policy, contents
from helpers import dcvolt

from dcvolt_gym import InputError, Notice
from dcvolt_gym.bench.results.files import read_entry
from dcvolt_gym.support.errors import notify
from dcvolt_gym.support.workers import map_unordered

psutil = pytest.importorskip("psutil")

# Its generator is a global of its file, and it also draws from NumPy's. It is slow while a file named `slow` exists.
NOISY = """
import os, pathlib, time
import numpy as np
generator = np.random.default_rng(0)

class Mine:
    def reset(self, context):
        if os.path.exists("slow"):
            pathlib.Path(f"busy-{os.getpid()}").touch()
            time.sleep(0.15)

    def act(self, observation):
        noise = generator.normal(size=observation.shape[:2]) + np.random.normal(size=observation.shape[:2])
        return 0.01 * noise - 0.5 * observation[..., 0]
"""
TASKS = ["Overswing", "Campus", "Solar"]
BENCH = ["bench", "--policy", "mine.py:Mine", "--episodes", "1", *(word for task in TASKS for word in ("--task", task))]


@pytest.fixture
def unbroken(desk):
    (desk / "mine.py").write_text(NOISY)
    assert dcvolt(*BENCH, "--jobs", "1", "--out", "unbroken").status == 0
    return contents(desk / "unbroken")


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def start(*arguments):
    command = [sys.executable, "-m", "dcvolt_gym", *arguments]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_run_resumes_to_the_same_files(desk, unbroken):
    moments = random.Random(0)
    for attempt, jobs in enumerate("12"):
        out = desk / f"broken{attempt}"
        (desk / "slow").touch()
        run = start(*BENCH, "--jobs", jobs, "--out", out)
        wait_until(lambda: list(desk.glob("busy-*")))
        time.sleep(moments.uniform(0, 0.5))
        workers = psutil.Process(run.pid).children(recursive=True)
        run.kill()
        assert run.wait() == -signal.SIGKILL
        wait_until(lambda workers=workers: all(map(has_ended, workers)))
        for path in (desk / "slow", *desk.glob("busy-*")):
            path.unlink()

        assert by_policy(dcvolt("leaderboard", out, "--json").json)["mine.py:Mine"]["status"] == "partial"
        (out / ".droop.json.1.unfinished").write_text("{")
        resumed = dcvolt(*BENCH, "--jobs", "1", "--out", out)
        assert "Reused" in resumed.err
        assert contents(out) == unbroken


def test_local_processes_give_the_same_figures_and_a_crash_fails_alone(desk, unbroken):
    (desk / "crash.py").write_text(DROOP.replace("pass", "context.agents == 5 and __import__('os')._exit(1)"))
    more = ["--task", "short.toml", "--policy", "crash.py:Mine", "--jobs", "2", "--json"]
    board = by_policy(dcvolt(*BENCH, *more).json)
    assert "short.toml: its process died" in board["crash.py:Mine"]["reason"]
    assert [entry["status"] for entry in board.values()] == ["complete"] * 4 + ["failed"]
    for path in (desk / "unbroken").glob("*.json"):
        spread = read_entry(desk / "results" / path.name).tasks
        del spread["short.toml"]
        assert spread == read_entry(path).tasks


def test_a_cluster_gives_the_same_files_though_a_worker_is_killed(desk, unbroken):
    distributed = pytest.importorskip("distributed")
    address_file, quiet = desk / "scheduler.json", {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    place = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    dask = [sys.executable, "-m", "dask"]
    commands = [["scheduler", "--port", "0"]] + [["worker", "--nthreads", "1", "--no-nanny"]] * 2
    processes = [
        subprocess.Popen([*dask, *each, *place, "--scheduler-file", address_file], **quiet) for each in commands
    ]
    try:
        with distributed.Client(scheduler_file=str(address_file), timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            (desk / "slow").touch()
            processes.append(run := start(*BENCH, "--scheduler", client.scheduler.address))
            busy = wait_until(lambda: list(desk.glob("busy-*")))[0]
            [victim] = [worker for worker in processes[1:3] if busy.name == f"busy-{worker.pid}"]
            victim.kill()
            (desk / "slow").unlink()
            assert read_entry(desk / "results/mine.py-Mine.json").with_status("pending")
            assert run.wait(180) == 0
            assert len(client.nthreads()) == 1
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert contents(desk / "results") == unbroken


def test_a_workers_notices_and_errors_reach_the_caller():
    def work(item):
        notify(f"saw {item}")
        if item == "bad":
            raise InputError("mend it")
        return os.getpid()

    with pytest.warns(Notice, match="saw good"):
        [(item, worker)] = map_unordered(work, ["good"], jobs=2)
    assert (item, worker != os.getpid()) == ("good", True)
    with pytest.raises(InputError, match="mend it"):
        list(map_unordered(work, ["bad"], jobs=2))
