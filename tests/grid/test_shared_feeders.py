"""Published networks, and small files as people have them, against the results that came with them."""

import json

import pytest
from helpers import ROOT, dcvolt

SHARED = ROOT.parent / "shared"
PUBLISHED, CASES = SHARED / "feeders", SHARED / "cases" / "feeders"
NAMED = {
    "coupler_kv_a.json": ["switch 0", "20 kV", "10 kV"],
    "kv_override_a": ["'base_kv'", "4.16", "--base-kv"],
    "length_unused_a": ["not used: 'length_km'"],
    "q_and_pf_a": ["'pf' disagrees", "'q_kvar'"],
    "type_generator_a": ["'generator' at bus 4"],
}


def expectations(folder):
    path = folder / "expected.json"
    if not path.exists():
        return [pytest.param(None, None, marks=pytest.mark.skip(reason=f"{folder} is absent"))]
    listed = json.loads(path.read_text()).items()
    return [pytest.param(name, expected, id=name) for name, expected in listed if not name.endswith(".dss")]


def voltages(facts):
    return dict(zip(map(str, facts["buses"]), facts["v_ac"], strict=True))


@pytest.mark.parametrize(("name", "expected"), expectations(PUBLISHED))
def test_a_published_network_has_pandapowers_results(name, expected):
    facts = dcvolt("feeder", "info", PUBLISHED / name, "--json").json
    assert voltages(facts) == pytest.approx(expected["v_ac"], abs=1e-7)
    assert facts["losses_w"] == pytest.approx(expected["losses_w"], abs=1)
    assert facts["loading_peak"] == pytest.approx(expected["loading_peak"], abs=1e-4)


@pytest.mark.parametrize(("name", "expected"), expectations(CASES))
def test_a_file_as_people_have_it(name, expected):
    file, *flags = expected["arguments"]
    outcome = dcvolt("feeder", "info", CASES / file, *flags, "--json")
    if "v_ac" in expected:
        assert voltages(outcome.json) == pytest.approx(expected["v_ac"], abs=1e-7)
    else:
        assert all(words in outcome.err for words in NAMED[name])
