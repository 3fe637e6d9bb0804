"""A planning study that gives each inverter a standing `q` and a band of its own, as a utility's settings do.

It has two cases. In the heavy one the sites are at their peak and PV is under cloud. In the light one the sites are at
their low level and PV is in full sun. It knows the feeder and the scenario's sizes, and nothing of an episode's loads.
Stored weights depend on every detail here.
"""

from weakref import WeakKeyDictionary

import numpy as np

from dcvolt_gym.sim.episode import headroom
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.setpoint import bounded_least_squares
from dcvolt_gym.support.arrays import Floats

PLANNED_Q, LOW_INSET, HIGH_INSET = range(3)
NO_PLAN = (np.nan, 0.0, 0.0)
MOST_INVERTERS = 64  # with more, every node is taken to be near one, and there is no plan
# A job can swing more than planned. Each row is a swing over the planned one, a share of the band, and their weight.
AIMS = np.array([(1.1, 0.97, 1.0), (1.6, 0.9, 0.2)])
Q_PRICE = 0.03  # of the largest X_ii: the excess that a p.u. of q is worth
FLOWS, NEWTON_STEPS, STEP_SHARES = 2, 8, 0.5 ** np.arange(6)

_PLANS: WeakKeyDictionary[Plant, Floats] = WeakKeyDictionary()


def plan_of(plant: Plant) -> Floats:
    """Return each inverter's planned `q`, and how far inside the band's low and high edges its own band ends."""
    if plant.varied or plant.inverters > MOST_INVERTERS:
        return np.tile(NO_PLAN, (plant.inverters, 1))
    if plant not in _PLANS:
        q, voltages = _planned_flow(plant)
        _PLANS[plant] = np.column_stack([q, _insets(plant, voltages)])
    return _PLANS[plant]


def _insets(plant: Plant, voltages: Floats) -> Floats:
    """An own band holds the readings at which the nodes that the inverter moves stay in the feeder's band."""
    model, band = plant.model, plant.band
    slope, scored = np.maximum(model.slope[plant.feeder.scored], 0.0), voltages[plant.feeder.scored]
    # A node counts as far as it follows the inverter's own voltage, and less where another moves it more.
    follows = np.minimum(slope / np.maximum(model.x_self, 1e-12), 1.0)
    best = (slope * (plant.ratings > 0)).max(axis=1, keepdims=True)
    weights = np.clip(follows * slope / np.maximum(best, 1e-12), 1e-6, 1.0)[..., None]
    margins = np.column_stack([scored.min(axis=1) - band.low, band.high - scored.max(axis=1)])[:, None]
    room = np.where(margins > 0, margins / weights, margins * weights).min(axis=0)
    readings = model.metered(voltages)
    insets = np.maximum(np.column_stack([readings.min(axis=1) - band.low, band.high - readings.max(axis=1)]) - room, 0)
    # Where the two edges would cross, they meet.
    met: Floats = insets / np.maximum(insets.sum(axis=1, keepdims=True) / (2 * band.half_width), 1.0)
    return met


def _planned_flow(plant: Plant) -> tuple[Floats, Floats]:
    """Return the one `q` that serves both cases best, and their voltages with it, `(nodes, 2)`."""
    scenario, model, scored = plant.scenario, plant.model, plant.feeder.scored
    cases, clouds = np.zeros((plant.sources, 2)), scenario.clouds.depth if scenario.clouds else 0.0
    for source, site in enumerate(plant.site_loads):
        cases[source] = site.planned_range()[::-1]
    for source, pv in enumerate(scenario.solar, len(scenario.sites)):
        cases[source] = np.array([1 - clouds, 1.0]) * pv.peak_mw / plant.feeder.base_mva
    q, room, slope = np.zeros(plant.inverters), np.array(headroom(plant, cases[:, 1])), model.slope
    dearness = 1.0 if np.isinf(plant.ratings).any() else plant.ratings.max() / np.maximum(plant.ratings, 1e-9)
    prices = (Q_PRICE * model.x_self.max()) ** 2 * dearness * np.ones(plant.inverters)
    voltages = model.nominal[:, None] + model.rise @ cases
    for flows_left in range(0 if plant.physics.linear else FLOWS, -1, -1):
        moved = _least_excess(plant, (voltages - (slope @ q)[:, None])[scored], slope[scored], prices, room, q) - q
        q, voltages = q + moved, voltages + (slope @ moved)[:, None]
        if flows_left:
            flow = plant.physics.flow(cases, np.column_stack([q, q]), plant.physics.settled_taps(cases.mean(axis=1), q))
            voltages = np.where(flow.solved, flow.voltages, voltages)
    return q, voltages


def _least_excess(plant: Plant, unaided: Floats, slope: Floats, prices: Floats, room: Floats, q: Floats) -> Floats:
    """Minimise the squared excess of `unaided + slope @ q` and the price of `q`, by Newton steps from the given one."""
    middle, (stretches, shares, weights) = unaided.mean(axis=1), AIMS.T[..., None, None]
    errors = weights * (middle - plant.band.centre + stretches * (unaided.T - middle))  # (aims, cases, nodes)
    aims = np.broadcast_to(weights * shares * plant.band.half_width, errors.shape).ravel()
    errors, slope = errors.ravel(), (weights[..., None] * np.stack([slope, slope])).reshape(-1, len(q))
    for _ in range(NEWTON_STEPS):
        now = errors + slope @ q
        outside = np.abs(now) > aims
        wanted, rows = (np.copysign(aims, now) - errors)[outside], slope[outside]
        target = bounded_least_squares(rows.T @ rows + np.diag(prices), rows.T @ wanted, room)
        if np.abs(slope @ (target - q)).max() < 1e-5:
            break
        trials = q + np.outer(STEP_SHARES, target - q)
        costs = (np.maximum(np.abs(errors + trials @ slope.T) - aims, 0.0) ** 2).sum(axis=1) + trials**2 @ prices
        q = trials[costs.argmin()]
    return q
