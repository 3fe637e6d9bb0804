"""Rewrite the generated tables and pictures from the published results: python benchmarks/publish.py

A table stands in a page between `<!-- NAME -->` and `<!-- end -->`.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium
from matplotlib.image import imsave

import dcvolt_gym
from dcvolt_gym.bench.report.standings import standings
from dcvolt_gym.bench.report.tables import Table, as_markdown, ranking_table
from dcvolt_gym.bench.results.files import PUBLISHED, read_entries
from dcvolt_gym.bench.results.merge import merge
from dcvolt_gym.bench.suites import short_name
from dcvolt_gym.control.lookup import LEARNED, build_policy, trained_runs
from dcvolt_gym.control.rollout import record
from dcvolt_gym.plots.episode import episode_figure
from dcvolt_gym.plots.saving import save_figure
from dcvolt_gym.sim.plant import Plant

ROOT = Path(__file__).resolve().parents[1]


def tables() -> Iterator[tuple[Path, str, str]]:
    """Each table's page, name and text."""
    board = standings(merge(read_entries([PUBLISHED])))
    figures: Any = {entry["policy"]: entry["tasks"] for entry in board["entries"]}
    paper, challenge = (
        [name for name, facts in board["tasks"].items() if facts["suite"] == suite] for suite in ("paper", "challenge")
    )

    def cost(policy: str, task: str) -> float:
        return float(figures[policy][task]["cost"]["mean"])

    yield ROOT / "README.md", "ranking", as_markdown(ranking_table(board, "challenge", lead=False))

    policies = ("none", "droop", "switching", "tuned-droop", "ideal-switching", "bptt", "ppo")
    rows = [[short_name(task), *(f"{cost(policy, task) * 1e4:.2f}" for policy in policies)] for task in paper]
    yield ROOT / "docs/tasks.md", "paper costs", as_markdown(Table("", ["task", *policies], rows, 1))

    pairs = (("tuned-droop", "bound"), ("droop", "tuned-droop"), ("none", "tuned-droop"))
    rows = [[short_name(task), *(f"{cost(a, task) / cost(b, task):.2f}" for a, b in pairs)] for task in challenge]
    yield ROOT / "docs/tasks.md", "admission", as_markdown(Table("", ["task", *map(" / ".join, pairs)], rows, 1))

    for agent in LEARNED:
        card, rows = ROOT / "baselines" / agent / "README.md", []
        for task in challenge:
            difference = "{mean:+.2f} [{low:+.2f}, {high:+.2f}]".format(
                **{key: value * 1e4 for key, value in figures[agent][task]["cost_difference"].items()}
            )
            change = cost(agent, task) / cost("tuned-droop", task) - 1
            rows.append([short_name(task), f"{cost(agent, task) * 1e4:.2f}", difference, f"{change:+.0%}"])
        yield card, "results", as_markdown(Table("", ["task", "cost", "minus tuned-droop [95%]", "change"], rows, 1))
        runs = [json.loads((folder / "run.json").read_text()) for folder in trained_runs(agent)]
        rows = [
            [
                run["command"],
                f"{run['steps']:,}",
                f"{run['cpu_s'] / 60:.1f}",
                f"{run['chosen_at_steps']:,}",
                f"{run['validation_cost_over_tuned_droop']:.3f}",
            ]
            for run in runs
        ]
        header = ["command", "control steps", "CPU minutes", "chosen at", "validation cost / tuned-droop's"]
        yield card, "training", as_markdown(Table("", header, rows, 1))


def with_table(page: str, name: str, table: str) -> str:
    before, marker, rest = page.partition(f"<!-- {name} -->\n")
    if not marker:
        raise ValueError(f"the page has no place for the table '{name}'")
    return before + marker + re.sub(r"(?s).*?(?=<!-- end -->)", lambda _: table.strip() + "\n", rest, count=1)


def draw_pictures() -> None:
    plant = Plant(dcvolt_gym.load_scenario("Overswing", profile="h200", duration_s=700))
    plays = {name: record(plant, build_policy(name, plant), "validation", 0) for name in ("droop", "switching", "bptt")}
    save_figure(episode_figure("Overswing, on a generated H200 workload", plays), ROOT / "docs/episode.png")

    env, policy = gymnasium.make("dcvolt/Overswing-v0", render_mode="rgb_array"), dcvolt_gym.make_policy("droop")
    observation, _ = env.reset(seed=0)
    policy.reset(env.get_wrapper_attr("context"))
    for _ in range(450):
        observation, *_ = env.step(policy.act(observation[None])[0])  # type: ignore[index]
    imsave(ROOT / "docs/frame.png", env.render())  # type: ignore[arg-type]


if __name__ == "__main__":
    for path, name, table in tables():
        path.write_text(with_table(path.read_text(encoding="utf-8"), name, table), encoding="utf-8")
    draw_pictures()
