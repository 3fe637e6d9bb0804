import os
import subprocess
import sys

from installs import check_install

from dcvolt_gym.control.loading.lookup import LEARNED


def test_the_wheel_runs_anywhere_without_torch(tmp_path):
    quick = ["--episodes", "2", "--jobs", "1"]
    study = [*quick, "--policy", "none", "--margin", "0"]
    found = check_install("wheel", tmp_path, ["--task", "FieldSite", *quick], study)
    assert found["hosted_mw"]["none"] > 0
    assert found["top_level"] == ["dcvolt_gym"] and found["processes_agree"] and found["package_untouched"]
    assert set(found["statuses"]) >= {"switching", *LEARNED} and "failed" not in found["statuses"].values()


def test_compiling_is_announced_once_and_only_on_a_cold_cache(tmp_path):
    code = "from dcvolt_gym.support.draws import Draws; Draws(0).uniforms(1); Draws(0).normals(1)"
    command, environment = [sys.executable, "-c", code], os.environ | {"DCVOLT_CACHE": str(tmp_path)}
    runs = [subprocess.run(command, env=environment, capture_output=True, text=True, check=True) for _ in range(2)]
    assert [(run.stdout, run.stderr.count("compiling")) for run in runs] == [("", 1), ("", 0)]
