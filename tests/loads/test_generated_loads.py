import numba
import numpy as np
import pytest
from helpers import changed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats

from dcvolt_gym import load_scenario
from dcvolt_gym.loads.background import Clouds, Drift, drift, sunshine
from dcvolt_gym.loads.profile import load_profile, profile_names, profile_to_toml
from dcvolt_gym.loads.scaling import load_range
from dcvolt_gym.loads.storage import Storage, smooth
from dcvolt_gym.loads.workload import generate
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.draws import Draws, random_bits

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)

# Of the recordings: compute s, communication s and its sd, low over high, compute sd, its correlation at 0.1 s and 1 s.
STATISTICS = {
    "h200": (82.3, 49.1, 1.4, 0.46, 0.044, 0.97, 0.69),
    "h200-b8": (42.0, 49.2, 1.5, 0.46, 0.060, 0.98, 0.75),
    "a100": (69.2, 64.6, 3.9, 0.53, 0.21, 0.45, 0.34),
    "l40s": (49.3, 56.6, 6.9, 0.69, 0.15, 0.90, 0.05),
    "h100": (14.4, 2.4, 0.2, 0.37, 0.18, 0.87, None),  # generated -0.12 against -0.27, as docs/tasks.md says
}


def workload(name, seed=0, samples=300_000, **options):
    out = np.empty(samples)
    generate(load_profile(name), Draws(seed), out, **options)
    return out


def computing(load):
    low, high = np.percentile(load, [5, 95])
    return ndimage.median_filter(load, 21) > low + 0.42 * (high - low)


def loads_of(scenario, envs=1):
    simulator = Simulator(Plant(scenario), envs)
    simulator.start_all(0)
    return simulator.loads


@pytest.mark.parametrize("name", STATISTICS)
def test_a_profile_generates_its_recordings_statistics(name):
    compute_s, communication_s, jitter_s, ratio, sd, short, long = STATISTICS[name]
    load = workload(name)
    high = computing(load)
    lengths = np.diff(np.flatnonzero(np.diff(high))) / 10
    assert lengths[::2].mean() == pytest.approx(compute_s, abs=0.3)
    assert lengths[1::2].mean() == pytest.approx(communication_s, rel=0.02, abs=0.3)
    assert lengths[1::2].std() == pytest.approx(jitter_s, rel=0.2)
    levels = np.median(load[~high]), np.median(load[high])
    assert levels[0] / levels[1] == pytest.approx(ratio, abs=0.02)
    ripple = np.where(ndimage.binary_erosion(high, iterations=10), load / (levels[1] - levels[0]), np.nan)
    ripple -= np.nanmean(ripple)
    assert np.nanstd(ripple) == pytest.approx(sd, rel=0.08)
    for lag, correlation in ((1, short), (10, long)):
        if correlation is not None:
            assert np.nanmean(ripple[lag:] * ripple[:-lag]) / np.nanvar(ripple) == pytest.approx(correlation, abs=0.05)


def test_a_stretched_profile_has_the_asked_cycle():
    rises = np.flatnonzero(np.diff(computing(workload("l40s", cycle_s=20, variety=0.3)).astype(int)) > 0)
    assert np.diff(rises).mean() == pytest.approx(200, rel=0.01)


def test_the_seed_decides_the_workload():
    assert np.array_equal(workload("a100", 1, 5000), workload("a100", 1, 5000))
    assert not np.array_equal(workload("a100", 1, 5000), workload("a100", 2, 5000))


@pytest.mark.parametrize("name", profile_names())
def test_a_profile_survives_being_written(tmp_path, name):
    (tmp_path / "p.toml").write_text(profile_to_toml(load_profile(name)))
    assert load_profile(tmp_path / "p.toml") == load_profile(name)


def test_draws_are_splitmix64_and_normal():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]  # for the seed 1234567
    draws = Draws(1234567)
    assert [int(numba.njit(random_bits)(1234567, counter)) for counter in range(3)] == published
    assert [draws.key() for _ in range(3)] == [value >> 1 for value in published]
    assert stats.kstest(draws.normals(50_000), "norm").pvalue > 0.01


@seeded
@given(st.integers(2, 3000), st.integers(0, 99))
def test_load_range_is_numpys_percentiles(samples, seed):
    values = np.random.default_rng(seed).normal(size=samples).round(seed % 4)
    np.testing.assert_allclose(load_range(values), np.percentile(values, [5, 95]), atol=1e-12)


@seeded
@given(st.integers(1, 3000), st.integers(0, 99), st.floats(1, 200))
def test_drift_is_numpys_interpolation_to_the_last_bit(samples, seed, period_s):
    out, draws = np.empty(samples), Draws(seed)
    drift(Drift(period_s=period_s), Draws(seed), out)
    position = draws.uniform() + np.arange(samples) * (0.1 / period_s)
    levels = 0.1 * draws.normals(int(position[-1]) + 2)
    np.testing.assert_array_equal(out, np.interp(position, np.arange(len(levels)), levels))


@seeded
@given(st.sampled_from(list(STATISTICS)), st.integers(0, 999), st.floats(0, 1), st.floats(1, 900), st.integers(1, 2000))
def test_storage_balances_energy_within_its_bounds(name, seed, gain, capacity_s, window):
    load = workload(name, seed, 3000)
    net = load.copy()
    charge = smooth(Storage(gain=gain, capacity_s=capacity_s, window_s=window / 10), Draws(0), net)
    supplied = load - net
    np.testing.assert_allclose(np.cumsum(supplied) * 0.1, (0.95 - charge) * capacity_s * load.max(), atol=1e-8)
    assert charge.min() >= 0.93 and charge.max() <= 0.97
    wanted = gain * (load - [load[max(k + 1 - window, 0) : k + 1].mean() for k in range(len(load))])
    free = (charge > 0.93) & (charge < 0.97)
    np.testing.assert_allclose(supplied[free], wanted[free], atol=1e-9)
    assert (np.abs(supplied) <= np.abs(wanted) + 1e-9).all()


def test_the_papers_battery_is_mostly_at_a_bound_and_a_larger_one_narrows_the_range():
    load = loads_of(load_scenario("SingleDC"))[0, 0]
    small, large = load.copy(), load.copy()
    charge = smooth(Storage(), Draws(0), small)
    smooth(Storage(capacity_s=600), Draws(0), large)
    assert np.isin(charge, [0.93, 0.97]).mean() == pytest.approx(0.8, abs=0.1)
    assert np.ptp(small[10_000:]) > 0.95 * np.ptp(load)
    assert np.ptp(large[10_000:]) / np.ptp(load) == pytest.approx(0.56, abs=0.08)


def test_smoothing_switches_on_at_1400_s():
    plain, smoothed = (loads_of(load_scenario(task))[0, 0] for task in ("SingleDC", "Smoothing"))
    assert np.flatnonzero(plain != smoothed)[0] == 14_000


def test_clouds_take_70_percent_in_10_s_for_about_a_minute():
    sun = np.empty((2, 400_000))
    sunshine(Clouds(), Draws(0), sun)
    assert (sun.min(), sun.max(), np.abs(np.diff(sun)).max()) == pytest.approx((0.3, 1, 0.007))
    covers, count = ndimage.label(sun[0] < 0.3001)
    assert (covers > 0).sum() / count / 10 == pytest.approx(60, rel=0.1) and not np.array_equal(*sun)


def test_drift_is_slow_and_centred():
    change = np.empty(2_000_000)
    drift(Drift(), Draws(0), change)
    assert change.std() == pytest.approx(0.1 * np.sqrt(2 / 3), rel=0.1) and abs(change.mean()) < 0.01
    assert np.abs(np.diff(change)).max() < 1e-3


def test_churn_changes_jobs_pauses_and_crashes():
    steady = {"profile": "h200", "cycle_s": 20, "storage": None, "swing": 0.1}
    peak = 0.1 / 0.179616 / 0.54
    crashed = loads_of(changed("Churn", site=steady | {"churn": {"crashes": 1}}), 16)[:, 0]
    assert 200 < np.median(np.isclose(crashed, 0.3 * peak, rtol=1e-5).sum(axis=1)) < 600
    paused = loads_of(changed("Churn", site=steady | {"churn": {"checkpoints": 3}}), 16)[:, 0]
    assert 300 < np.median(np.isclose(paused, 0.46 * peak, rtol=1e-5).sum(axis=1)) < 900
    jobs = loads_of(changed("Churn", site=steady | {"cycle_s": [10, 60], "churn": {"job_changes": 1}}), 16)[:, 0]
    edges = np.array([[np.diff(computing(part)).sum() for part in (load[:4000], load[-4000:])] for load in jobs])
    assert (np.abs(np.log(edges[:, 0] / edges[:, 1])) > 0.2).mean() > 0.5
