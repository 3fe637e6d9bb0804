"""A board as rows of text, Markdown and CSV. Names stay text in each."""

import csv
import io
import re
from collections.abc import Container, Iterable, Iterator
from typing import Any, NamedTuple

from dcvolt_gym.bench.report.intervals import Estimate
from dcvolt_gym.bench.report.standings import Board, TaskFigures, best_first
from dcvolt_gym.bench.results.files import MAIN_METRICS
from dcvolt_gym.sim.suites import CHALLENGE, short_name, short_names

UNITS = "Violation RMS, effort and cost are in 1e-4 p.u., and the violation's peak in 1e-2 p.u."
ESTIMATE = "bound (estimate)"
# A heading with its metric and scale, for tasks whose sites have devices.
SITE_COLUMNS = {"ramp": ("ramp_violation_rms", 1e4), "cycles": ("battery_cycles", 1.0), "Pst": ("pst", 1.0)}
SITE_NOTE = "Ramp is the ramp limits' part of the violation, cycles are a battery's in an episode, and Pst is flicker."


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int


def ranking_table(board: Board, suite: str, *, lead: bool = True, costs: bool = True) -> Table:
    """Lay out a suite's ranking. The `lead` over the rival and each task's mean cost are optional columns."""
    tasks = board["suites"][suite]["tasks"] if costs else []
    lead = lead and board["against"] != board["suites"][suite]["zero"]  # a lead over the zero is the score itself
    parts = {} if suite == CHALLENGE else {"violation": ("violation_rms", 1e4), "effort": ("effort_rms", 1e4)}
    if has_devices := any(board["tasks"][task]["site_devices"] for task in board["suites"][suite]["tasks"]):
        parts |= SITE_COLUMNS
    header = ["rank", "policy", "track", "score [95%]", *[f"vs {board['against']}"] * lead, *parts]
    rows = []
    for row in best_first(board["entries"], suite):
        own = row["suites"][suite]
        cells = [str(own["rank"] or "-"), row["policy"], own["track"] or "-"]
        form = ".0f" if own["score"] and own["score"]["mean"] < -10 else ".1f"
        cells.append(_with_interval(own["score"], form) if own["status"] == "complete" else own["status"])
        cells += [_with_interval(own["score_difference"], "+" + form)] * lead
        cells += [f"{own['means'][metric] * scale:.2f}" if own["means"] else "-" for metric, scale in parts.values()]
        rows.append(cells + [_cost(row["tasks"].get(task)) for task in tasks])
    title = f"Ranking on the {suite} suite. Score: {board['suites'][suite]['zero']} 0, bound 100."
    shown = [*["violation and effort"] * bool(parts), *["each task's cost"] * costs]
    title += f" Means in 1e-4 p.u.: {', and '.join(shown)}." * bool(shown) + f" {SITE_NOTE}" * has_devices
    return Table(title, header + [short_name(task) for task in tasks], rows, 3)


def ranking_layouts(board: Board, suite: str) -> Iterator[Table]:
    """Yield a suite's ranking in ever narrower forms. The last has neither the track nor the score's interval."""
    for lead, costs in ((True, True), (False, True), (True, False), (False, False)):
        yield (table := ranking_table(board, suite, lead=lead, costs=costs))
    header, *rows = ([*row[:2], row[3].partition(" [")[0], *row[4:]] for row in (table.header, *table.rows))
    yield Table(table.title, header, rows, 2)


def episodes_line(board: Board) -> str:
    played = [figures for row in board["entries"] for figures in row["tasks"].values() if "episodes" in figures]
    counts = [figures["episodes"] for figures in played] or [0]
    count = " to ".join(map(str, sorted({min(counts), max(counts)})))
    return f"Means of {count} {board['split']} episode{'s' * (count != '1')} of each task, seed {board['seed']}."


def task_table(board: Board, task: str) -> Table:
    rows, more = [], SITE_COLUMNS if board["tasks"][task]["site_devices"] else {}
    played = [(row["policy"], row["tasks"][task]) for row in board["entries"] if task in row["tasks"]]
    for policy, figures in sorted(played, key=lambda pair: pair[1]["cost"]["mean"] if "cost" in pair[1] else 1e300):
        name = ESTIMATE if policy == "bound" and board["tasks"][task]["bound_is_estimate"] else policy
        if figures["status"] != "ok":
            rows.append([name, "", "", "", figures["status"], "", *[""] * len(more)])
            continue
        means = (figures["violation_rms"]["mean"] * 1e4, figures["violation_peak"]["mean"] * 1e2)
        cells = [f"{mean:.2f}" for mean in (*means, figures["effort_rms"]["mean"] * 1e4)]
        rows.append([name, *cells, _with_interval(figures["cost"], ".2f", 1e4), _with_interval(figures.get("score"))])
        rows[-1] += [f"{figures['unranked_means'].get(metric, 0.0) * scale:.2f}" for metric, scale in more.values()]
    header = ["policy", "violation RMS", "peak", "effort", "cost [95%]", "score [95%]", *more]
    return Table(f"{short_name(task)} ({board['tasks'][task]['suite']})", header, rows, 1)


def board_markdown(board: Board) -> str:
    parts = ["# Leaderboard", f"{episodes_line(board)} {UNITS}"]
    for suite in board["suites"]:
        ranking = ranking_table(board, suite)
        parts += [ranking.title, as_markdown(ranking), _bullets(unranked_notes(board, suite))]
    parts.append(_bullets(task_notes(board)))
    for task, facts in board["tasks"].items():
        table = task_table(board, task)
        parts += [f"## {_escaped(table.title)}", as_markdown(table)]
        parts += [_escaped("{file}: {origin}. SHA-256 {sha256}".format(**source)) for source in facts["recordings"]]
    return "\n\n".join(filter(None, parts)) + "\n"


def board_csv(board: Board) -> str:
    """Write a CSV row for each policy and task, and one for each ranked suite. Figures are in p.u.

    The row `overall`, and the rank in a task's row, are the challenge suite's.
    """
    estimates = (*MAIN_METRICS, "score", "cost_difference", "score_difference")
    header = ["policy", "track", "rank", "task", "status", "reason", "episodes"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(header + [name + end for name in estimates for end in ("", "_low", "_high")])
    for row in board["entries"]:
        parts: dict[str, Any] = {"overall": row, **row["tasks"]}
        parts |= {f"{suite} suite": own for suite, own in row["suites"].items() if suite != CHALLENGE}
        for task, part in parts.items():
            cells = [
                row["policy"],
                part.get("track", row["track"]),
                part.get("rank", row["rank"]),
                task,
                part["status"],
                part["reason"],
            ]
            numbers = [(part.get(name) or {}).get(end) for name in estimates for end in ("mean", "low", "high")]
            writer.writerow([*map(_no_formula, cells), part.get("episodes"), *numbers])
    return text.getvalue()


def unranked_notes(board: Board, suite: str) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for row in best_first(board["entries"], suite):
        if reason := row["suites"][suite]["reason"]:
            by_reason.setdefault(reason, []).append(row["policy"])
    return [f"No rank for {', '.join(policies)}: {reason}" for reason, policies in by_reason.items()]


def task_notes(board: Board, told: Container[str] = ()) -> list[str]:
    """Give the reason for every n/a and every failure, except those that the notes already `told` give in full."""
    by_reason: dict[tuple[str, str, str], list[str]] = {}
    for row in board["entries"]:
        for task, figures in row["tasks"].items():
            if figures["status"] in ("n/a", "failed"):
                verb = "is n/a" if figures["status"] == "n/a" else "failed"
                by_reason.setdefault((row["policy"], verb, figures["reason"] or "no reason given"), []).append(task)
    notes = [
        (policy, f"{verb} on {short_names(tasks)}: {reason}") for (policy, verb, reason), tasks in by_reason.items()
    ]
    return [f"{policy} {note}" for policy, note in notes if f"No rank for {policy}: {note}" not in told]


def _bullets(notes: Iterable[str]) -> str:
    return "\n".join(f"- {_escaped(note)}" for note in notes)


def _with_interval(value: Estimate | None, form: str = ".1f", scale: float = 1.0) -> str:
    if value is None:
        return "-"
    mean, low, high = value["mean"], value["low"], value["high"]
    interval = "" if low is None or high is None or low == high else f" [{low * scale:{form}}, {high * scale:{form}}]"
    return f"{mean * scale:{form}}{interval}"


def _cost(figures: TaskFigures | None) -> str:
    if figures is None:
        return "-"
    return f"{figures['cost']['mean'] * 1e4:.2f}" if figures["status"] == "ok" else figures["status"]


def as_markdown(table: Table) -> str:
    count = table.text_columns
    rule = [":--"] * count + ["--:"] * (len(table.header) - count)
    header = [name if name.endswith("[95%]") and not name.startswith("vs") else _escaped(name) for name in table.header]
    rows = [[*map(_escaped, row[:count]), *row[count:]] for row in table.rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))


def _escaped(text: str) -> str:
    """Markdown that shows `text` as it is: no markup, table cell, mathematics or automatic link."""
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*_\[\]|~$!#@]|:(?=//)|(?<=www)\.", r"\\\g<0>", text, flags=re.IGNORECASE)


def _no_formula(cell: Any) -> Any:
    """A spreadsheet may split at a semicolon too, so what follows one is guarded as well."""
    return re.sub(r"""(^|;)(?=[\s"]*[=+\-@])""", r"\1'", cell) if isinstance(cell, str) else cell
