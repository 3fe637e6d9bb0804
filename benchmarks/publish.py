"""Rewrite the generated tables and pictures from the published results: python benchmarks/publish.py

A table stands in a page between `<!-- NAME -->` and `<!-- end -->`.
"""

import functools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from admission import (
    BATTERY_CRITERIA,
    CRITERIA,
    Criterion,
    admission,
    battery_admission,
    blind_over_zero,
    feeder_facts,
    published,
)
from field_studies import STUDIES
from hosting import field_table
from matplotlib.figure import Figure
from matplotlib.image import imsave

import dcvolt_gym
from dcvolt_gym.bench.report.standings import Board, standings
from dcvolt_gym.bench.report.tables import Table, as_markdown, ranking_table
from dcvolt_gym.bench.results.files import PUBLISHED, read_entries
from dcvolt_gym.bench.results.merge import merge
from dcvolt_gym.control.learned.network import folders_of
from dcvolt_gym.control.learned.training_range import training_range_of
from dcvolt_gym.control.loading.lookup import LEARNED, REFERENCES, build_policy, trained_runs
from dcvolt_gym.control.rollout import episode_metrics, record
from dcvolt_gym.envs.viewer import draw_feeder
from dcvolt_gym.plots.episode import episode_figure
from dcvolt_gym.plots.saving import save_figure
from dcvolt_gym.sim.episode import episode_key
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.sim.suites import BATTERY, CHALLENGE, FIELD, PAPER, PUBLISHED_FEEDERS, short_name, suites

ROOT = Path(__file__).resolve().parents[1]
TASKS_PAGE, BATTERY_PAGE = ROOT / "docs/tasks.md", ROOT / "docs/batteries.md"
FRONT_ROWS = {
    FIELD: ("generalist", "mappo", "tuned-droop", "volt-var", "tuned-switching", "none"),
    BATTERY: ("generalist", "mappo", "tuned-droop", "tuned-switching", "volt-var", "none"),
}
NEAR = 0.3e-4  # of cost: as good, for one feeder
Placed = tuple[Path, str, str]  # a table's page, name and text


@functools.cache
def _board(against: str) -> Board:
    return standings(merge(read_entries([PUBLISHED])), against)


def tables() -> Iterator[Placed]:
    board, studies = _board("tuned-droop"), json.loads(STUDIES.read_text(encoding="utf-8"))
    for suite, page in ((FIELD, TASKS_PAGE), (BATTERY, BATTERY_PAGE)):
        yield page, f"{suite} ranking", _ranking(ranking_table(board, suite))
        yield (
            ROOT / "README.md",
            f"{suite} ranking",
            _ranking(ranking_table(board, suite, costs=False), FRONT_ROWS[suite]),
        )
    yield from _battery_tables(studies)
    yield ROOT / "docs/study.md", "hosting", as_markdown(Table("", *field_table(), 3))
    yield TASKS_PAGE, "challenge ranking", as_markdown(ranking_table(board, CHALLENGE, lead=False))
    yield from _field_tables(studies)
    yield from _released_tables(studies)
    policies = ("none", "volt-var", "switching", "tuned-switching", "tuned-droop", "generalist", "bptt", "bound")
    losses = [f"{published('tuned-droop', task, 'loss_share').mean():.1%}" for task in suites()[PUBLISHED_FEEDERS]]
    rows = [[*row, share] for row, share in zip(_costs(PUBLISHED_FEEDERS, policies), losses, strict=True)]
    yield TASKS_PAGE, "published costs", _table(["task", *policies, "losses"], rows)
    for agent in LEARNED:
        yield from _card_tables(agent, board, studies["droops_alone"].get(agent, {}))
    yield (
        ROOT / "baselines/generalist/README.md",
        "beyond",
        _table(["on test episodes", "measured"], _generalist(board)),
    )


def _table(header: Sequence[str], rows: list[list[str]]) -> str:
    return as_markdown(Table("", list(header), rows, 1))


def _ranking(table: Table, policies: Sequence[str] = ()) -> str:
    """Leave out the track. Where only some `policies` are shown, leave out the rank too."""
    rows = [row for row in table.rows if not policies or row[1] in policies]
    first = 1 if policies else 0
    header, *rows = ([*row[first:2], *row[3:]] for row in (table.header, *rows))
    return as_markdown(Table("", header, rows, 2 - first))


def _admission(suite: str, criteria: Sequence[Criterion], measure: Callable[[str], list[float]]) -> str:
    figures = [measure(task) for task in suites()[suite]]
    rows = [
        [what, f"{'at most' if at_most else 'at least'} {limit:{form}}", *(_capped(own[at], form) for own in figures)]
        for at, (what, limit, at_most, form) in enumerate(criteria)
    ]
    return _table(["criterion", "limit", *map(short_name, suites()[suite])], rows)


def _battery_tables(studies: dict[str, Any]) -> Iterator[Placed]:
    yield BATTERY_PAGE, "battery admission", _admission(BATTERY, BATTERY_CRITERIA, battery_admission)
    parts = [(short_name(task), name, terms) for task, own in studies["terms"].items() for name, terms in own.items()]
    rows = [[f"{task}: {name}", *(f"{value * 1e4:.2f}" for value in terms.values())] for task, name, terms in parts]
    yield BATTERY_PAGE, "battery terms", _table(["control", *parts[0][2]], rows)

    storage = studies["storage"]
    rows = [[rule, *(f"{own[rule] * 1e4:.2f}" for own in storage.values())] for rule in storage["1.0"]]
    table = _table(["energy, times", *(f"{float(times):g}" for times in storage)], rows)
    centred, switching = (1 - energy_to_match(storage, rule) for rule in ("centred", "switching, tuned"))
    saved = (
        f"To match each rule's violation at 1, `generalist` needs {centred:.0%} less storage than the centred rule,\n"
        f"and {switching:.0%} less than the tuned switching rule."
    )
    yield BATTERY_PAGE, "battery storage", f"{table}\n\n{saved}"

    forms = (".2f", ".0%", ".1%", ".0%", ".1%", ".0f")
    rows = [[name, *map(format, own.values(), forms)] for name, own in studies["remedies"].items()]
    header = ["at the site", "median Pst", "within 0.9", "median step", "within 3%", "energy", "cycles"]
    yield BATTERY_PAGE, "battery remedies", _table(header, rows)


def energy_to_match(storage: dict[str, dict[str, float]], rule: str) -> float:
    """Return the energy at which the generalist has the rule's violation at 1, interpolated on logarithms."""
    violations, energies = np.log(sorted((own["generalist"], float(times)) for times, own in storage.items())).T
    return float(np.exp(np.interp(np.log(storage["1.0"][rule]), violations, energies, np.nan, np.nan)))


def _capped(value: float, form: str) -> str:
    return f"{value:{form}}" if value <= 100 else "over 100"


def _cost(policy: str, task: str) -> float:
    return float(published(policy, task).mean())


def _costs(suite: str, policies: Sequence[str]) -> list[list[str]]:
    return [
        [short_name(task), *(f"{_cost(policy, task) * 1e4:.2f}" for policy in policies)] for task in suites()[suite]
    ]


def _field_tables(studies: dict[str, Any]) -> Iterator[Placed]:
    tasks = suites()[FIELD]
    yield TASKS_PAGE, "field admission", _admission(FIELD, CRITERIA, admission)

    forms = {"buses": ".0f", "rating_mva": ".0f", "sites_mw": ".1f", "swing": ".3f", "losses": ".1%"}
    rows = []
    for task in tasks:
        facts = {**feeder_facts(task), "losses": published("tuned-droop", task, "loss_share")}
        rows.append(
            [short_name(task), *(f"{facts[key].min():{f}} to {facts[key].max():{f}}" for key, f in forms.items())]
        )
    yield (
        TASKS_PAGE,
        "field ranges",
        _table(["task", "buses", "trunk, MVA", "sites, MW", "swing, p.u.", "losses"], rows),
    )

    rows = [
        [short_name(task), f"{one * 1e4:.2f}", f"{each * 1e4:.2f}", f"{1 - each / one:.0%}"]
        for task, (one, each) in ((task, costs.values()) for task, costs in studies["tuned_for_each_feeder"].items())
    ]
    yield TASKS_PAGE, "tuned for each", _table(["task", "one setting", "tuned for each feeder", "gain"], rows)


def _released_tables(studies: dict[str, Any]) -> Iterator[Placed]:
    policies = ("none", "droop", "switching", "tuned-droop", "ideal-switching", "generalist", "bptt", "ppo")
    yield TASKS_PAGE, "paper costs", _table(["task", *policies], _costs(PAPER, policies))

    pairs = (("tuned-droop", "bound"), ("droop", "tuned-droop"), ("none", "tuned-droop"))
    rows = [[short_name(t), *(f"{_cost(a, t) / _cost(b, t):.2f}" for a, b in pairs)] for t in suites()[CHALLENGE]]
    rows = [[*row, f"{blind_over_zero(task):.2f}"] for row, task in zip(rows, suites()[CHALLENGE], strict=True)]
    yield TASKS_PAGE, "admission", _table(["task", *map(" / ".join, pairs), "best blind / droop"], rows)

    rows = [
        [
            short_name(task),
            f"{found['sites_mw']:.1f}",
            "{losses_mw:.1f} ({loss_share:.0%})".format(**found) if found["losses_mw"] else "-",
            f"{found['collapsed']:.0%}",
        ]
        for task, found in studies["challenge_on_ac"].items()
    ]
    yield TASKS_PAGE, "challenge on ac", _table(["task", "sites, MW", "losses, MW (of the load)", "collapses"], rows)


def _card_tables(agent: str, board: Board, alone: dict[str, float]) -> Iterator[Placed]:
    card, training = ROOT / "baselines" / agent / "README.md", training_range_of(trained_runs(agent)[0])
    first = FIELD if training and suites()[FIELD][0] in training.tasks else CHALLENGE
    entry: Any = next(row for row in board["entries"] if row["policy"] == agent)
    networks = zip(*map(folders_of, trained_runs(agent)), strict=True)
    for suite, mark, folders in zip((first, BATTERY), ("", "battery "), networks, strict=False):
        rows = []
        for task in suites()[suite]:
            difference = _difference(board, agent, task)
            change = _cost(agent, task) / _cost("tuned-droop", task) - 1
            rows.append([short_name(task), f"{_cost(agent, task) * 1e4:.2f}", difference, f"{change:+.0%}"])
        score = "Its score on the {} suite is {mean:.1f} [{low:.1f}, {high:.1f}].".format(
            suite, **entry["suites"][suite]["score"]
        )
        score += f" Its rule-based part alone scores {alone[suite]:.1f}." if alone else ""
        yield (
            card,
            f"{mark}results",
            _table(["task", "cost", "minus tuned-droop [95%]", "change"], rows) + f"\n\n{score}",
        )
        runs = [json.loads((folder / "run.json").read_text()) for folder in folders]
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
        yield card, f"{mark}training", _table(header, rows)


def _difference(board: Board, agent: str, task: str) -> str:
    entry: Any = next(row for row in board["entries"] if row["policy"] == agent)
    return "{mean:+.2f} [{low:+.2f}, {high:+.2f}]".format(
        **{key: value * 1e4 for key, value in entry["tasks"][task]["cost_difference"].items()}
    )


def _lead_over_best_rule(task: str) -> tuple[str, str, str]:
    rival = min(REFERENCES, key=lambda policy: _cost(policy, task))
    return task, rival, _difference(_board(rival), "generalist", task)


def _generalist(board: Board) -> list[list[str]]:
    def costs(policy: str, suite: str) -> Any:
        return np.array([_cost(policy, task) for task in suites()[suite]])

    ours, tuned = (
        np.hstack([published(name, task) for task in suites()[FIELD]]) for name in ("generalist", "tuned-droop")
    )
    collapses = sum(published("generalist", task, "collapsed").sum() for task in suites()[FIELD])
    real, paper = costs("generalist", PUBLISHED_FEEDERS), costs("generalist", PAPER)
    leads = [_lead_over_best_rule(task) for task in suites()[FIELD]]
    score: Any = next(row["score"] for row in board["entries"] if row["policy"] == "generalist")
    return [
        ["Field suite: mean cost over tuned-droop's", f"{ours.mean() / tuned.mean():.2f}"],
        *(
            [f"{short_name(task)}: its cost minus {rival}'s, the best rule's [95%]", lead]
            for task, rival, lead in leads
        ),
        ["Field feeders on which it costs under 0.3 more than tuned-droop", f"{(ours <= tuned + NEAR).mean():.0%}"],
        ["Those that it collapses", f"{collapses:.0f}"],
        [
            "Published feeders on which it beats tuned-droop",
            f"{(real < costs('tuned-droop', PUBLISHED_FEEDERS)).sum()} of 6",
        ],
        ["Its worst cost there, less none's", f"{(real - costs('none', PUBLISHED_FEEDERS)).max() * 1e4:+.2f}"],
        ["Paper tasks: its worst cost over droop's", f"{(paper / costs('droop', PAPER)).max():.2f}"],
        ["Those on which it beats switching", f"{(paper < costs('switching', PAPER)).sum()} of 6"],
        ["Challenge suite: score", f"{score['mean']:.1f}"],
    ]


def with_table(page: str, name: str, table: str) -> str:
    before, marker, rest = page.partition(f"<!-- {name} -->\n")
    if not marker:
        raise ValueError(f"the page has no place for the table '{name}'")
    return before + marker + re.sub(r"(?s).*?(?=<!-- end -->)", lambda _: table.strip() + "\n", rest, count=1)


def draw_pictures() -> None:
    scenario = dcvolt_gym.load_scenario("BatterySite", profile="h200", duration_s=700)
    slow = scenario.sites[0].model_copy(update={"cycle_s": (80.0, 80.0)})  # so that single edges can be seen
    plant = Plant(scenario.model_copy(update={"sites": (slow,)}))
    tuned = dcvolt_gym.make_policy("tuned-droop", "BatterySite")
    policies = {
        "none": build_policy("none", plant),
        "tuned-droop": tuned,
        "generalist": build_policy("generalist", plant),
    }
    costs = episode_metrics(plant, tuned, "validation", 0, 32)["cost"]
    typical = episode_key("validation", 0, int(np.argmin(np.abs(costs - costs.mean()))))
    plant = Plant(plant.scenario.model_copy(update={"episode_key": typical}))
    plays = {name: record(plant, policy, "validation", 0) for name, policy in policies.items()}
    title = "A generated feeder and H200 workload from BatterySite"
    save_figure(episode_figure(title, plays), ROOT / "docs/episode.png")
    save_figure(_feeders_figure(), ROOT / "docs/feeders.png")

    env, policy = gymnasium.make("dcvolt/Overswing-v0", render_mode="rgb_array"), dcvolt_gym.make_policy("droop")
    observation, _ = env.reset(seed=0)
    policy.reset(env.get_wrapper_attr("context"))
    for _ in range(450):
        observation, *_ = env.step(policy.act(observation[None])[0])  # type: ignore[index]
    imsave(ROOT / "docs/frame.png", env.render())  # type: ignore[arg-type]


def _feeders_figure() -> Figure:
    figure = Figure(figsize=(11, 7), layout="constrained")
    for at, task in enumerate(suites()[FIELD]):
        simulator = Simulator(Plant(dcvolt_gym.load_scenario(task)), 1, "validation", keep_voltages=True)
        simulator.start_all(0, at)
        plant, axes = simulator.plant_of(0), figure.add_subplot(2, 2, at + 1)
        draw_feeder(figure, axes, plant, simulator.voltages[0, 0, plant.rows], legend=at >= 2)
        peak_mw = sum(max(site.peak_mw or ()) for site in plant.scenario.sites)
        axes.set_title(
            f"{short_name(task)}: generated, {peak_mw:.1f} MW on {plant.feeder.base_mva:.0f} MVA", fontsize=10
        )
    return figure


if __name__ == "__main__":
    for path, name, table in tables():
        path.write_text(with_table(path.read_text(encoding="utf-8"), name, table), encoding="utf-8")
    draw_pictures()
