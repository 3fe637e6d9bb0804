"""What was written against a release, or stored with it, gives the same figures today. Never edit its folder."""

import json
import shutil
from pathlib import Path

import pytest
from release_program import PARTS

RELEASE = Path(__file__).with_name("0.1.0")
EXPECTED = json.loads((RELEASE / "expected.json").read_text())


def departures(then, now, place=""):
    """Where `now` lacks or alters something of `then`. It may have more keys."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            yield from departures(value, now[key], f"{place}/{key}") if key in now else [f"{place}/{key} is gone"]
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from departures(*pair, f"{place}/{index}")
    elif now != (pytest.approx(then, rel=1e-4, abs=1e-9) if isinstance(then, float) else then):
        yield f"{place} was {then!r}, and is {now!r}"


@pytest.mark.filterwarnings("ignore::dcvolt_gym.Notice")
@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.__name__)
def test_a_released_program_gives_the_same_figures(part, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "copy"))
    assert not list(departures(EXPECTED[part.__name__], json.loads(json.dumps(part()))))


def test_the_comparison_allows_additions_and_nothing_else():
    then = {"a": [1.0, "x"], "b": {"c": None}}
    assert not list(departures(then, {"a": [1.00001, "x"], "b": {"c": None, "d": 1}, "e": 2}))
    assert list(departures(then, {"a": [1.01, "x"], "b": {}})) == ["/a/0 was 1.0, and is 1.01", "/b/c is gone"]
