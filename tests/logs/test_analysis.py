"""Cycles, idle lead-ins and fitted profiles."""

import numpy as np
import pytest
from helpers import shared

from dcvolt_gym.loads.analysis import find_phases, idle_samples, summarise
from dcvolt_gym.loads.fit import fit_profile
from dcvolt_gym.loads.logs import read_trace
from dcvolt_gym.loads.profile import load_profile, profile_names
from dcvolt_gym.loads.trace import Trace
from dcvolt_gym.loads.workload import generate
from dcvolt_gym.support.draws import Draws
from dcvolt_gym.support.errors import InputError, Notice

CYCLE = np.interp(np.arange(200), [0, 40, 50, 180, 200], [400, 400, 1000, 1000, 400])


def ripple_generated_by(profile):
    """The compute phase's sd in steps, and its correlations at 0.1 s and 1 s."""
    power = np.empty(200_000)
    generate(profile, Draws(3), power)
    parts = [part[15:-15] for part in find_phases(power).segments(power, compute=True)]
    steps = np.concatenate(parts) / (1 - profile.low_ratio)
    return steps.std(), *(np.corrcoef(steps[:-lag], steps[lag:])[0, 1] for lag in (1, 10))


def test_summary_of_a_known_shape():
    facts = summarise(Trace(np.tile(CYCLE, 6), "job"))
    assert (facts.compute_share, facts.rise_s, facts.fall_s) == pytest.approx((0.725, 0.8, 1.6), abs=0.01)


@pytest.mark.parametrize("idle_w", [60, 400])
def test_an_idle_lead_in_is_found_and_does_not_hide_the_cycle(idle_w):
    power = np.concatenate([np.full(3000, idle_w), np.tile(CYCLE, 10)])
    assert find_phases(power).cycle_s == pytest.approx(20)
    assert 3000 <= idle_samples(power, find_phases(power)) <= 3050


def test_a_running_job_has_no_lead_in():
    assert {idle_samples(each, find_phases(each)) for each in (np.tile(CYCLE, 10), np.full(100, 5.0))} == {0}


@pytest.mark.parametrize("samples", [300, 3000, 20_000])
@pytest.mark.parametrize("smoothing", [1, 20, 200])
def test_noise_has_no_cycle(samples, smoothing):
    noises = np.random.default_rng(0).normal(size=(10, samples + smoothing))
    assert {find_phases(np.convolve(noise, np.ones(smoothing), "valid")) for noise in noises} == {None}


@pytest.mark.parametrize("name", profile_names())
def test_fitting_a_generated_workload_recovers_its_profile(name):
    profile, power = load_profile(name), np.empty(100_000)
    generate(profile, Draws(1), power)
    fitted = fit_profile(Trace(700 * power, name))
    for field, tolerance in [("compute_s", 0.15), ("low_ratio", 0.01), ("rise_s", 0.1), ("fall_s", 0.1)]:
        assert getattr(fitted, field) == pytest.approx(getattr(profile, field), abs=tolerance), field
    assert fitted.communication_s == pytest.approx(profile.communication_s, rel=0.05)
    assert fitted.communication_sd_s == pytest.approx(profile.communication_sd_s, rel=0.25)
    if bool(fitted.spikes) == bool(profile.spikes):  # small bumps are fitted as part of the ripple
        assert fitted.ripple_sd == pytest.approx(profile.ripple_sd, rel=0.1)
        assert fitted.ripple_correlation == pytest.approx(profile.ripple_correlation, abs=0.1)
    again = np.empty_like(power)
    generate(fitted, Draws(2), again)
    computing = (1 + profile.low_ratio) / 2
    assert again[again > computing].std() == pytest.approx(power[power > computing].std(), rel=0.1)
    assert (fitted.stall is None) == (profile.stall is None)
    if profile.stall:
        assert fitted.stall.model_dump() == pytest.approx(profile.stall.model_dump(), abs=0.2)
    assert (fitted.surge is None) == (profile.surge is None)
    if profile.surge:
        assert fitted.surge.level == pytest.approx(profile.surge.level, abs=0.02)
        assert fitted.surge.duration_s == pytest.approx(profile.surge.duration_s, rel=0.25)
    if name == "a100":
        assert fitted.spikes.per_minute == pytest.approx(profile.spikes.per_minute, rel=0.4)


@pytest.mark.parametrize(
    ("file", "phases_s", "jitter_s", "low_ratio", "edges_s", "ripple"),
    [
        ("h200_4x.csv", (82.3, 49.1), 1.4, 0.46, (0.9, 0.9), (0.044, 0.97, 0.69)),
        ("h200_4x_b8x2.csv", (42.0, 49.2), 1.5, 0.46, (0.8, 0.9), (0.060, 0.98, 0.75)),
        ("l40s_4x.csv", (49.3, 56.6), 6.9, 0.69, (1.0, 1.0), (0.15, 0.90, 0.05)),
        ("dgx_h100_choukse.csv", (14.4, 2.4), 0.2, 0.37, (0.3, 1.0), None),
    ],
)
def test_fits_of_the_recordings_have_their_known_statistics(file, phases_s, jitter_s, low_ratio, edges_s, ripple):
    fitted = fit_profile(read_trace(shared("recordings", file)))
    assert (fitted.compute_s, fitted.communication_s) == pytest.approx(phases_s, abs=0.6)
    assert fitted.communication_sd_s == pytest.approx(jitter_s, abs=0.2)
    assert fitted.low_ratio == pytest.approx(low_ratio, abs=0.01)
    assert (fitted.rise_s, fitted.fall_s) == pytest.approx(edges_s, abs=0.15)
    if ripple:
        sd, *correlations = ripple_generated_by(fitted)
        assert sd == pytest.approx(ripple[0], rel=0.1) and correlations == pytest.approx(ripple[1:], abs=0.06)
    else:
        assert (fitted.stall.after_s, fitted.stall.width_s) == pytest.approx((3.3, 1), abs=0.2)


def test_a_signed_trace_is_fitted_by_shape_and_a_flat_one_is_refused():
    with pytest.warns(Notice, match="low_ratio"):
        assert fit_profile(Trace(np.tile(CYCLE - 700, 9), "job")).cycle_s == pytest.approx(20)
    with pytest.raises(InputError, match="no regular cycle"):
        fit_profile(Trace(np.full(500, 3.0), "job"))
