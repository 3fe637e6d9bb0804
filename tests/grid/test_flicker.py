"""The flickermeter against the published table, its own definition and finely sampled voltages."""

import doctest

import numpy as np
import pytest

from dcvolt_gym.grid import flicker
from dcvolt_gym.grid.flicker import pst
from dcvolt_gym.support.errors import InputError

CHANGES_A_MINUTE = (1, 2, 7, 39, 110)
PERCENT_FOR_ONE = {120: (3.181, 2.564, 1.694, 1.040, 0.844), 230: (2.715, 2.191, 1.450, 0.894, 0.722)}


def rectangular(changes_a_minute, percent, period_s=0.1, duration_s=600):
    time_s = np.arange(round(duration_s / period_s)) * period_s
    return 1 + percent / 100 * (np.floor(time_s * changes_a_minute / 60 + 0.501) % 2 - 0.5)


@pytest.mark.parametrize("period_s", [0.1, 1 / 120])
@pytest.mark.parametrize("lamp", [120, 230])
def test_the_tables_changes_give_one(lamp, period_s):
    entries = zip(CHANGES_A_MINUTE, PERCENT_FOR_ONE[lamp], strict=True)
    np.testing.assert_allclose(pst([rectangular(*entry, period_s) for entry in entries], period_s, lamp), 1, rtol=0.01)


@pytest.mark.parametrize(("lamp", "percent"), [(120, 0.321), (230, 0.25)])
def test_the_threshold_sine_holds_the_sensation_near_one(lamp, percent):
    voltage = 1 + percent / 200 * np.sin(2 * np.pi * 8.8 * np.arange(60_000) / 1000)
    assert pst(voltage, 0.001, lamp) == pytest.approx((0.0314 + 0.0525 + 0.0657 + 0.28 + 0.08) ** 0.5, rel=0.02)


@pytest.mark.parametrize(("lamp", "least", "most"), [(120, 0.17, 0.27), (230, 0.24, 0.385)])
@pytest.mark.parametrize(("ramp_s", "cycle_s"), [(0.1, 100.03), (0.5, 2.03), (1, 10.03), (2, 30.03)])
def test_held_samples_of_a_ramp_read_as_high_as_the_docstring_says(lamp, least, most, ramp_s, cycle_s):
    def severity(period_s):
        corners = np.array([0.25, 0.25, 0.7, 0.7]) * cycle_s + [0, ramp_s, 0, ramp_s]
        time_s = np.arange(round(600 / period_s)) * period_s + 0.013
        return pst(np.interp(time_s % cycle_s, corners, [1, 0.98, 0.98, 1]), period_s, lamp)

    assert least < severity(0.1) / severity(0.002) - 1 < most


def test_it_follows_the_relative_change_and_ignores_the_unit():
    assert pst(7200 * rectangular(7, 2 * 1.694), 0.1) == pytest.approx(2, rel=0.01)
    assert pst(np.full(100, 0.95), 0.1) < 1e-9


def test_a_short_record_is_judged_as_if_it_went_on():
    assert pst(rectangular(39, 1.040, duration_s=60), 0.1) == pytest.approx(1, rel=0.02)
    assert pst([1.0], 0.1) < 1e-9


@pytest.mark.parametrize(("before_s", "after_s"), [(0, 700), (600, 600), (850, 0)])
def test_a_long_record_gives_its_worst_window(before_s, after_s):
    voltage = np.pad(rectangular(7, 1.694), (10 * before_s, 10 * after_s), "edge")
    assert pst(voltage, 0.1) == pytest.approx(1, rel=0.01)


def test_a_batch_keeps_its_axes_and_a_bad_record_spoils_only_itself():
    voltage = 1 + 0.01 * np.random.default_rng(0).random((3, 4, 2000))
    voltage[0, 1, 5], voltage[2, 0, 9] = np.nan, 0
    severity = pst(voltage, 0.1)
    np.testing.assert_array_equal(severity, [[pst(record, 0.1) for record in row] for row in voltage])
    assert np.argwhere(np.isnan(severity)).tolist() == [[0, 1], [2, 0]]
    assert pst(np.ones((0, 10)), 0.1).shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "message"), [(([1, 1], 0), "period"), (([1, 1], 0.1, 110), "120 or 230"), (([], 0.1), "no samples")]
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        pst(*arguments)


def test_the_docstrings_example():
    assert doctest.testmod(flicker) == (0, 2)
