import numpy as np
import pytest
from helpers import changed

from dcvolt_gym.control.policy import context_for
from dcvolt_gym.sim.band import Band
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.study.limits import Point, rate_of
from dcvolt_gym.study.margins import Setting, WithMargin, choose, margins_for
from dcvolt_gym.study.search import SearchRange, binding, confirmed_search, full_search, least, limit_size, rough_search
from dcvolt_gym.study.sizing import as_studied, at_size, site_sizes
from dcvolt_gym.support.errors import Notice


def point(mw, split, out_of_band, flicker_mw=1e9):
    figures = {"voltage": float(out_of_band), "flicker": (mw / flicker_mw) ** 1.3}
    return Point(mw, split, figures, {"voltage": 0.01, "flicker": 1.0})


@pytest.mark.parametrize("voltage_mw", [0.031, 0.95, 1.005, 7.3, 19.9])
@pytest.mark.parametrize("flicker_mw", [0.4, 11.1])
def test_each_limit_is_found_to_one_percent_from_below_in_few_plays(voltage_mw, flicker_mw):
    points = full_search(lambda mw: point(mw, "test", mw > voltage_mw, flicker_mw), SearchRange(20), [])
    for limit, true_mw in (("voltage", voltage_mw), ("flicker", flicker_mw)):
        assert 0.99 * true_mw <= limit_size(points, limit, "test").mw <= true_mw
    assert binding(points, "test").limit == ("voltage" if voltage_mw < flicker_mw else "flicker")
    assert len({each.mw for each in points}) == len(points) <= 32


@pytest.mark.parametrize(("hole", "top"), [((3.5, 4.5), 20), ((3, 6), 1000)])
def test_a_failure_below_sizes_that_pass_sets_the_answer(hole, top):
    def play(mw):
        return point(mw, "test", hole[0] < mw < hole[1] or mw > 9)

    assert binding(full_search(play, SearchRange(top), [], [play(8.9)]), "test").mw == pytest.approx(hole[0], rel=0.01)


@pytest.mark.parametrize(("validation_mw", "test_mw"), [(5, 7), (7, 5)])
def test_a_size_must_pass_on_test_episodes_and_not_have_failed_on_validation(validation_mw, test_mw):
    validated = rough_search(lambda mw: point(mw, "validation", mw > validation_mw), SearchRange(20))
    points = full_search(lambda mw: point(mw, "test", mw > test_mw), SearchRange(20), validated)
    first = binding(points, "test")
    assert first.held.split == "test" and first.mw == pytest.approx(5, rel=0.04)
    assert not any(each.exceeded for each in points if each.mw <= first.mw)


def test_the_setting_that_holds_most_is_chosen_and_voltage_breaks_a_tie():
    def chosen(sizes):
        def play(setting, mw):
            voltage_mw, flicker_mw = sizes[int(setting.margin)]
            return point(mw, "validation", mw > voltage_mw, flicker_mw)

        return choose(play, [Setting(margin) for margin in range(len(sizes))], SearchRange(20))[0].margin

    assert chosen([(5, 99), (8, 99), (6, 99), (8, 99)]) == 1
    assert chosen([(5, 3), (8, 3), (12, 2)]) == 1
    assert chosen([(9, 3), (6, 5)]) == 1
    assert chosen([(-1, 99), (4, 99)]) == 1


def test_a_size_that_comes_back_rounded_is_not_played_again():
    asked = []

    def play(mw, split):
        assert (mw, split) not in asked
        asked.append((mw, split))
        return point(mw * (1 - 1e-12), split, mw > 7)

    validated = rough_search(lambda mw: play(mw, "validation"), SearchRange(20))
    assert binding(full_search(lambda mw: play(mw, "test"), SearchRange(20), validated), "test").mw == pytest.approx(
        7, rel=0.01
    )


def test_the_least_amount():
    assert 0.3 <= least(lambda amount: amount >= 0.3, (0.5, 1), 0.05) <= 0.316
    assert least(lambda amount: amount > 1, (0.5, 1), 0.05) is None
    assert least(lambda amount: True, (0.5, 1), 0.05) < 0.005


def test_rates_get_two_standard_errors_on_test_episodes():
    values = np.array([[0.0, 1.0], [0.0, 3.0]])
    assert [rate_of(values, split)[1] for split in ("validation", "test")] == pytest.approx([2, 4])


@pytest.mark.parametrize(
    ("limit", "error", "most_plays"), [(1, 1, 1), (1, 0.99, 1), (1, 0.9, 2), (1, 1.1, 2), (0, 0.9, 4)]
)
def test_a_screened_size_is_one_that_passed_exactly_however_the_screen_errs(limit, error, most_plays):
    """`limit` picks flicker, which is smooth and can be corrected, or voltage, which is not."""
    played = []

    def play(mw, true_mw):
        return point(mw, "test", False, true_mw) if limit else point(mw, "test", mw > true_mw)

    def exact(mw):
        played.append(mw)
        return play(mw, 7 * error)

    screened = full_search(lambda mw: play(mw, 7), SearchRange(20), [])
    first = binding(confirmed_search(lambda mw: play(mw, 7), exact, SearchRange(20), screened), "test")
    assert first.mw in played and len(played) <= most_plays
    assert (0.95 if limit else 0.85) * 7 * error <= first.mw <= 7 * error


def test_a_margin_shows_what_a_scenario_with_that_band_would():
    class Spy:
        def reset(self, context):
            self.band = context.band

        def act(self, observation):
            return observation

    wide, narrow = (Plant(changed("Overswing", band=band)) for band in ((0.95, 1.05), (0.96, 1.04)))
    policy = WithMargin(spy := Spy(), 0.01)
    policy.reset(context_for(wide, 2))
    assert spy.band == (0.96, 1.04)
    np.testing.assert_allclose(policy.act(Simulator(wide, 2).start_all(0)), Simulator(narrow, 2).start_all(0), 1e-6)
    assert margins_for(Band(0.99, 1.01), []) == [0, 0.005]


def test_sites_given_by_swing_or_range_get_one_size_and_grow_together():
    scenario = changed("TwoDC", physics="linear")
    with pytest.warns(Notice, match="from its swing"):
        plant = as_studied(scenario)
    simulator = Simulator(Plant(scenario), 1)
    simulator.start_all(0)
    peaks = np.percentile(simulator.loads[0, :2], 95, axis=1) * scenario.base_mva
    assert site_sizes(plant) == pytest.approx(peaks, rel=0.03) and plant.scenario.physics == "ac"
    assert site_sizes(at_size(plant, 3)) == pytest.approx(3 * peaks / peaks.sum(), rel=0.03)
    with pytest.warns(Notice, match="7 MW, from the high end"):
        as_studied(changed("SingleDC", site={"swing": None, "peak_mw": (5, 7)}))
