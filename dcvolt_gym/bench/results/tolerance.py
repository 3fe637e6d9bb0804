"""Whether two outcomes of one policy on one task are the same, allowing for another machine's rounding."""

import numpy as np

from dcvolt_gym.bench.results.files import MAIN_METRICS, Outcome

# Rounding can tip a threshold in a policy, after which that episode takes another course. So a few episodes may be
# far apart, as long as the mean and the other episodes hold.
MEAN_TOLERANCE = 0.01
EPISODE_TOLERANCE = 0.01
ASTRAY_SHARE = 0.25
FLOOR = 1e-6  # p.u., a hundredth of the unit that tables use
_ROUNDING = 1e-4


def differences(stored: Outcome, replayed: Outcome) -> list[str]:
    if stored.status != replayed.status:
        return [f"the file says '{stored.status}', the replay '{replayed.status}' {replayed.reason or ''}".strip()]
    if len(stored.runs) != len(replayed.runs):
        return [f"the file has {len(stored.runs)} training seeds, the policy {len(replayed.runs)}"]
    found = []
    if stored.track != replayed.track:
        found.append(f"the file's track is {stored.track}, the replay's {replayed.track}")
    for number, (then, now) in enumerate(zip(stored.runs, replayed.runs, strict=True), 1):
        prefix = f"run {number}: " if len(stored.runs) > 1 else ""
        found += [prefix + fault for metric in MAIN_METRICS for fault in _compare(metric, then[metric], now[metric])]
        odd = ~np.isclose(then["cost"], np.hypot(then["violation_rms"], then["effort_rms"]), _ROUNDING, 0)
        if odd.any():
            found.append(f"{prefix}episode {odd.argmax()}'s cost in the file is not that of its violation and effort")
    return found


def figure_differences(first: Outcome, second: Outcome) -> list[str]:
    """List how two finished outcomes differ in the costs of the episodes that they share."""
    if len(first.runs) != len(second.runs):
        return ["the numbers of training seeds differ"]
    count, runs = min(len(each.runs[0]["cost"]) for each in (first, second)), zip(first.runs, second.runs, strict=True)
    return [fault for ours, theirs in runs for fault in _compare("cost", ours["cost"][:count], theirs["cost"][:count])]


def largest_gap(stored: Outcome, replayed: Outcome) -> float:
    """Return the largest difference in any episode's cost, as a share of that cost."""
    then, now = (np.array([run["cost"] for run in outcome.runs]) for outcome in (stored, replayed))
    return float((np.abs(then - now) / np.maximum(now, FLOOR)).max())


def _compare(metric: str, stored: list[float], replayed: list[float]) -> list[str]:
    then, now = float(np.mean(stored)), float(np.mean(replayed))
    if abs(then - now) > MEAN_TOLERANCE * now + FLOOR:
        return [f"mean {metric} is {then:.4g} in the file and {now:.4g} in the replay"]
    astray = int((~np.isclose(stored, replayed, EPISODE_TOLERANCE, FLOOR)).sum())
    if astray > ASTRAY_SHARE * len(stored):
        return [f"{metric} differs by over {EPISODE_TOLERANCE:.0%} in {astray} of {len(stored)} episodes"]
    return []
