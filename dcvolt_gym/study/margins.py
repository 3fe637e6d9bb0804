"""A controller's setting, and its choice on validation episodes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dcvolt_gym.control.all_rows import ALL_KINDS
from dcvolt_gym.control.policy import Context, Policy, band_of
from dcvolt_gym.control.rules.battery import ChargeRule
from dcvolt_gym.control.rules.droop import NoControl
from dcvolt_gym.control.rules.tuning import build_rule
from dcvolt_gym.sim.band import Band
from dcvolt_gym.sim.step.layout import HIGHEST, LATEST, VOLTAGE_BOUND
from dcvolt_gym.study.limits import Point
from dcvolt_gym.study.search import TOLERANCES, SearchRange, binding, limit_size, rough_search
from dcvolt_gym.support.arrays import Floats32
from dcvolt_gym.support.errors import InputError

MARGINS = (0.0, 0.005, 0.01, 0.015)  # p.u., at each end of the band
# What `tuned-droop` chooses among: shares of the stability limit, and of the band that it is shown.
GAIN_SHARES, DEADBAND_SHARES = (0.5, 0.8, 0.2, 0.05), (1.0, 0.4)


class Setting(NamedTuple):
    margin: float = 0.0
    gain_share: float | None = None  # these two are `tuned-droop`'s
    deadband: float = 0.0

    def droop(self) -> Policy:
        return build_rule("droop", deadband=self.deadband, gain_share=self.gain_share)


class NoSupport(NoControl):
    """A study's `none`: the inverters give nothing, but a site's battery works, by the switching rule."""

    battery_rule: Any = ChargeRule


class WithMargin:
    """Shows a policy a narrower band than the one that it is judged on. It must be one that takes every agent's row."""

    kinds = ALL_KINDS

    def __init__(self, policy: Policy, margin: float) -> None:
        self._policy, self._margin = policy, margin

    def reset(self, context: Context) -> None:
        band = band_of(context)
        shown = Band(round(band.low + self._margin, 12), round(band.high - self._margin, 12))
        self._scale = np.float32(band.half_width / shown.half_width)
        self._inverters = context.kinds.count("inverter")
        self._policy.reset(replace(context, band=shown))

    def act(self, observation: Floats32) -> Any:
        voltages = observation[:, : self._inverters, LATEST : HIGHEST + 1]
        np.maximum(np.minimum(voltages * self._scale, VOLTAGE_BOUND), -VOLTAGE_BOUND, out=voltages)
        return self._policy.act(observation)


def margins_for(band: Band, given: Sequence[float]) -> list[float]:
    """Return the margins to offer: those given, or else the usual ones that leave at least half of the band."""
    for margin in given:
        if not 0 <= margin < band.half_width:
            raise InputError(f"--margin is {margin:g}. Give p.u. from 0 to under {band.half_width:g}, half the band.")
    return sorted(set(given)) or [margin for margin in MARGINS if margin <= band.half_width / 2]


def settings_for(policy: str, band: Band, margins: Sequence[float]) -> list[Setting]:
    if policy == "none":
        return [Setting()]
    if policy != "tuned-droop":
        return [Setting(margin) for margin in margins]
    return [
        Setting(margin, gain_share, round(share * (band.half_width - margin), 6))
        for gain_share in GAIN_SHARES
        for share in DEADBAND_SHARES
        for margin in reversed(margins)
    ]


def choose(
    play: Callable[[Setting, float], Point], settings: Sequence[Setting], sizes: SearchRange
) -> tuple[Setting, list[Point]]:
    """Return the setting that holds the largest size, and its points. The voltage limit's size breaks near ties.

    A setting is searched only if it passes at a size where the best so far fails, so most cost one or two plays.
    """
    searched: dict[Setting, list[Point]] = {}
    for setting in settings:
        tried: list[Point] = []
        if not searched or _may_beat(searched[_best(searched)], lambda mw: play(setting, mw), tried):  # noqa: B023
            searched[setting] = rough_search(lambda mw: play(setting, mw), sizes, tried)  # noqa: B023
    return _best(searched), searched[_best(searched)]


def _may_beat(best: Sequence[Point], play: Callable[[float], Point], tried: list[Point]) -> bool:
    first, voltage = binding(best, "validation").failed, limit_size(best, "voltage", "validation").failed
    if first:
        tried.append(play(first.mw))
        if not tried[-1].exceeded:
            return True
    if not (first and voltage) or tried[-1].breaks("voltage"):
        return False
    if voltage.mw > first.mw:
        tried.append(play(voltage.mw))
    return not tried[-1].breaks("voltage")


def _best(searched: dict[Setting, list[Point]]) -> Setting:
    sizes = {setting: binding(points, "validation").mw for setting, points in searched.items()}
    enough = (1 - TOLERANCES["validation"]) * max(sizes.values())
    limit_sizes = {each: limit_size(searched[each], "voltage", "validation") for each in sizes if sizes[each] >= enough}
    return max(limit_sizes, key=lambda setting: (limit_sizes[setting].mw, limit_sizes[setting].held is not None))
