"""The small logs beside the repository, each of which stands for a kind of fault, read as its notes say."""

import json

import pytest
from helpers import dcvolt, shared

TOLERANCES = {"devices": 0, "duration_s": 0.03, "mean_w": 0.02, "max_w": 0.02, "cycle_s": 0.1, "compute_share": 0.1}
# These are truly ambiguous: the option that the reader names, and a value with which it must read them rightly.
ASKED = {"bare_milliwatts_a.csv": ["--unit", "mW"], "gpu_is_util_a.csv": ["--devices", "1"]}
# Nothing shows which of its commas are decimal marks, so it is refused for them.
REFUSED = {"split_decimal_a.csv"}


def test_every_case():
    faults = {}
    for name, expected in json.loads(shared("cases", "logs", "expected.json").read_text()).items():
        command = ["trace", "info", shared("cases", "logs", name), "--json", *expected.get("options", [])]
        outcome = dcvolt(*command)
        if name in REFUSED:
            assert not outcome.out and expected["or_name"] in outcome.err
            continue
        if name in ASKED:
            assert " ".join(ASKED[name]) in outcome.err
            outcome = dcvolt(*command, *ASKED[name])
        facts = json.loads(outcome.out or "{}")
        wrong = {
            key: facts.get(key)
            for key, tolerance in TOLERANCES.items()
            if key in expected and facts.get(key) != pytest.approx(expected[key], rel=tolerance)
        }
        unnamed = expected.get("must_name", "") not in outcome.err and not (
            facts and "read it" in expected.get("note", "")
        )
        if wrong or unnamed:
            faults[name] = wrong, outcome.err
    assert not faults
