"""One size in detail, for the report: its worst moments on the whole feeder, and a stretch of an episode."""

from collections.abc import Sequence
from typing import NamedTuple

from dcvolt_gym.control.rollout import nearest_agents
from dcvolt_gym.study.judging import Judge
from dcvolt_gym.study.limits import Point
from dcvolt_gym.study.load_cases import LoadCase
from dcvolt_gym.study.meters import HIGH, LOW, Series, Timeline
from dcvolt_gym.support.arrays import Floats


class Moment(NamedTuple):
    """The sample at which some node had the lowest or the highest voltage."""

    voltage: float
    node: str
    voltages: Floats  # of all the feeder's nodes


class Detail(NamedTuple):
    """One size on the test episodes, at the worst of the load scales. After a collapse it has only its point."""

    point: Point
    moments: tuple[Moment, ...] = ()  # the lowest and the highest
    q_peak_mvar: float = 0.0  # of the sites' inverters
    loss_share: float | None = None  # a reduced model does not know it
    series: Series | None = None


def detail_of(
    point: Point, cases: Sequence[LoadCase], judges: Sequence[Judge], timelines: Sequence[Timeline]
) -> Detail:
    if point.collapsed:
        return Detail(point)
    played = list(zip(cases, judges, strict=True))
    lowest, highest = ([_moment(case, judge, side) for case, judge in played] for side in (LOW, HIGH))
    worst, plant = min(range(len(cases)), key=lambda at: lowest[at].voltage), cases[0].exact
    own = sorted(set(nearest_agents(plant)))
    is_exact = all(judge.plant.feeder is case.exact.feeder for case, judge in played)
    return Detail(
        point,
        (lowest[worst], max(highest, key=lambda moment: moment.voltage)),
        max(float(judge.inverters.peaks[:, own].sum(axis=1).max()) for judge in judges) * plant.feeder.base_mva,
        max(float(judge.metrics["loss_share"].mean()) for judge in judges) if is_exact else None,
        timelines[worst].series,
    )


def _moment(case: LoadCase, judge: Judge, side: int) -> Moment:
    (levels, q, taps), feeder = judge.voltages.cases[side], case.exact.feeder
    voltages = case.exact.physics.flow(levels[:, None], q[:, None], taps).voltages[:, 0]
    node = feeder.scored[(voltages[feeder.scored] * (1 if side == HIGH else -1)).argmax()]
    return Moment(float(voltages[node]), feeder.node_names[node], voltages)
