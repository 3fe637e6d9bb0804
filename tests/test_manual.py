import re

import pytest
from helpers import ROOT
from manual import blocks, follow

from dcvolt_gym import load_scenario, make_policy
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.sim.plant import Plant

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("baselines/*/README.md")]


def test_the_readmes_example_is_short_and_runs(tmp_path):
    (example,) = (block.text for block in blocks("README.md") if block.language == "python")
    assert len([line for line in example.splitlines() if line]) <= 10
    played = episode_metrics(Plant(load_scenario("FieldSite")), make_policy("generalist"), "train", 0, 1)
    assert float(follow("README.md", tmp_path)[0]) == pytest.approx(played["cost"][0], rel=1e-4)


def test_the_environments_page(tmp_path):
    assert 5e-4 < float(follow("docs/environments.md", tmp_path)[0]) < 1e-3


def test_the_scenarios_page(tmp_path):
    assert "Losses" in follow("docs/scenarios.md", tmp_path)[0] and (tmp_path / "episode/feeder.m").exists()


def test_the_training_page(tmp_path):
    extra = {"dcvolt train": ["--steps", "700"], "dcvolt bench": ["--episodes", "2", "--jobs", "1"]}
    trained, ranked = follow("docs/training.md", tmp_path, extra)
    assert "validation cost" in trained and "runs/bptt" in ranked


def test_the_agent_tutorial(tmp_path, monkeypatch):
    monkeypatch.setattr("stable_baselines3.PPO.learn", lambda model, steps: model)  # the examples' tests train
    extra = {"dcvolt bench": ["--episodes", "1", "--jobs", "1"], "dcvolt verify": ["--jobs", "1"]}
    _, ranked, verified = follow("docs/tutorial-agent.md", tmp_path, extra)
    assert "my-ppo" in ranked and "FieldSite-v0: identical" in verified


def test_from_a_power_log_to_a_report_on_ones_own_feeder(tmp_path):
    quick = ["--policy", "none", "--policy", "droop", "--episodes", "1", "--margin", "0", "--jobs", "1"]
    _, log, _, feeder, compared, studied, _, generated, ranked = follow(
        "docs/own-data.md", tmp_path, {"dcvolt bench": ["--jobs", "1"], "dcvolt study": quick}
    )
    assert "campus" in feeder and "recorded" in compared and "bound" in ranked and "generated" in generated
    assert re.search(r"Devices +4\n", log) and re.search(r"Cycle +25\.0", log)
    assert re.search(r"none +0\.89\d at campus", compared) and re.search(r"droop +0\.9[5-9]\d at campus", compared)
    assert "Most loaded" in compared and (tmp_path / "mine.png").exists()
    helped, bare = map(float, re.findall(r"host ([\d.]+) MW", studied))
    assert 0 < bare < helped and f"{helped:.2f} MW at bus campus" in (tmp_path / "mine-study/index.html").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], anchor
