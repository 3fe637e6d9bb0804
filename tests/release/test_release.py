"""What was written against a release, or stored with it, gives the same figures today. Never edit its folder."""

import json
import re
import shutil
from pathlib import Path

import pytest
from release import program_0_1, program_0_2

PROGRAMS = {"0.1.0": program_0_1, "0.2.0": program_0_2}
# Where a figure is a recommendation, which a release may improve. docs/upgrading.md says so when one does. The keys and
# the shapes there still hold. Episodes, the costs of given actions and stored figures never belong here.
MAY_IMPROVE = (
    r"/surface/names/make_vec_env/variations$",  # `**variations` comes last, after however many keywords
    r"/own_feeders/run \w+/6/",  # the generalist's weights
    r"/study/(answer|notes|searched_mw|policies/)",  # the study's sizes
    r"/(playing/evaluate|stored_results/(bench|trained))/entries/(tuned-droop/|.*/cost_difference/)",  # the search
    r"/stored_results/published/tuned-droop",
    r"/stored_results/beside/in-the-field/.*/(score|score_difference|cost_difference)/",  # the published zero
    r"/stored_settings/(found|tasks/scenario.toml:log.toml)/",
)


def departures(then, now, place=""):
    """Where `now` lacks or alters something of `then`. It may have more keys."""
    may_improve = any(re.match(pattern, place) for pattern in MAY_IMPROVE)
    if may_improve and (None in (then, now) or place.endswith(("/notes", "/breaks", "/unreached", "/unranked_means"))):
        return  # these hold only what applies
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            yield from departures(value, now[key], f"{place}/{key}") if key in now else [f"{place}/{key} is gone"]
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from departures(*pair, f"{place}/{index}")
    elif may_improve and not isinstance(then, list):
        if type(then) is not type(now) and {type(then), type(now)} != {int, float}:
            yield f"{place} was {then!r}, and is {now!r}, which is another kind"
    elif now != (pytest.approx(then, rel=1e-4, abs=1e-9) if isinstance(then, float) else then):
        yield f"{place} was {then!r}, and is {now!r}"


@pytest.mark.filterwarnings("ignore::dcvolt_gym.Notice")
@pytest.mark.parametrize(
    ("release", "part"),
    [(release, part) for release, program in PROGRAMS.items() for part in program.PARTS],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_a_released_program_gives_the_same_figures(release, part, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name(release), tmp_path / "copy"))
    then = json.loads(Path("expected.json").read_text())[part.__name__]
    assert not list(departures(then, json.loads(json.dumps(part())), f"/{part.__name__}"))


def test_the_comparison_allows_additions_and_nothing_else():
    then = {"a": [1.0, "x"], "b": {"c": None}}
    assert not list(departures(then, {"a": [1.00001, "x"], "b": {"c": None, "d": 1}, "e": 2}))
    assert list(departures(then, {"a": [1.01, "x"], "b": {}})) == ["/a/0 was 1.0, and is 1.01", "/b/c is gone"]


def test_what_may_improve_keeps_its_keys_and_shapes():
    then = {"mw": 1.0, "limits_mw": {"voltage": 2.0}, "ratings_mva": [1.0], "passes": True}
    assert not list(departures(then, then | {"mw": 3.0, "passes": False}, "/study/policies/0"))
    now = {"mw": "1", "limits_mw": {}, "ratings_mva": [1.0, 1.0]}
    assert len(list(departures(then, now, "/study/policies/0"))) == 4
