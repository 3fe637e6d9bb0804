from installs import check_install

from dcvolt_gym.control.lookup import LEARNED


def test_the_wheel_runs_anywhere_without_torch(tmp_path):
    quick = ["--episodes", "2", "--jobs", "1"]
    study = [*quick, "--policy", "none", "--margin", "0"]
    found = check_install("wheel", tmp_path, ["--task", "FieldSite", *quick], study)
    assert found["hosted_mw"]["none"] > 0
    assert found["top_level"] == ["dcvolt_gym"] and found["processes_agree"] and found["package_untouched"]
    assert set(found["statuses"]) >= {"switching", *LEARNED} and "failed" not in found["statuses"].values()
