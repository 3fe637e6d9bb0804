"""What several test files need."""

import contextlib
import io
import json
import sys
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pytest

from dcvolt_gym import Scenario, load_scenario
from dcvolt_gym.cli import main, output

ROOT = Path(__file__).resolve().parents[1]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def dcvolt(*arguments):
    """Run the command in this process."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    output._tell_once.cache_clear()
    with (
        mock.patch.object(sys, "argv", ["dcvolt", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    return Outcome(status, out.getvalue(), err.getvalue())


def shared(*parts):
    """A path among the real recordings and logs, which are kept beside the repository."""
    path = ROOT.parent.joinpath("shared", *parts)
    if not path.exists():
        pytest.skip(f"needs ../shared/{'/'.join(parts)}, which is not part of the repository")
    return path


PAPER_TASKS = ("SingleDC", "TwoDC", "Smoothing")
CHALLENGE_TASKS = ("Overswing", "Campus", "Solar", "Churn", "Sensors", "AC")
FIELD_TASKS = ("FieldSite", "FieldCampus", "FieldFaults", "FieldTaps")
BATTERY_TASKS = ("BatterySite", "BatteryCampus")
TASKS = PAPER_TASKS + CHALLENGE_TASKS


def changed(task, **tables):
    """A task with some of its fields, or some keys of its tables, replaced. `site` changes every site."""
    scenario = load_scenario(task)
    fields = dict(scenario)
    site = tables.pop("site", {})
    fields["sites"] = [dict(each) | site for each in scenario.sites]
    for name, value in tables.items():
        fields[name] = dict(fields[name] or {}) | value if isinstance(value, dict) else value
    return Scenario(**fields | {"name": "changed"})
