"""The model and Algorithm 1 stated plainly, with dense matrices and scalars, to hold the kernels against."""

import math

import numpy as np


def shared_impedance(feeder, impedance):
    on_path = np.zeros((len(feeder), len(feeder)))
    for bus in range(len(feeder)):
        line = bus
        while line > 0:
            on_path[bus, line] = 1
            line = feeder.parent[line]
    return on_path @ np.diag(impedance) @ on_path.T


def injections(scenario, levels):
    """Net active and reactive injections without the inverters, for one sample's source levels."""
    feeder, levels = scenario.feeder, list(levels)
    scale = 1 + (levels.pop() if scenario.drift else 0)
    p, q = -feeder.p_load * scale, -feeder.q_load * scale
    for site in scenario.sites:
        load = levels.pop(0)
        p[feeder.buses.index(site.bus)] -= load
        q[feeder.buses.index(site.bus)] -= load * math.sqrt(1 / site.power_factor**2 - 1)
    for plant in scenario.solar:
        p[feeder.buses.index(plant.bus)] += levels.pop(0)
    return p, q


def ac_voltages(feeder, p, q):
    """Magnitudes and losses by fixed-point iteration on complex currents, which shares no equation with DistFlow."""
    z = shared_impedance(feeder, feeder.r) + 1j * shared_impedance(feeder, feeder.x)
    v = np.ones(len(feeder), complex)
    for _ in range(200):
        current = np.conj((p + 1j * q) / v)
        v, before = feeder.slack_voltage + z @ current, v
        if np.abs(v - before).max() < 1e-12:
            return np.abs(v), (current.conj() @ z @ current).real
    raise AssertionError("the reference did not converge")


def simulate(scenario, episode, actions):
    """Voltages (steps, samples, buses), losses, q, dq and rewards. The feeder must be on the scenario's base."""
    feeder, per_step = scenario.feeder, round(scenario.timing.control_s * 10)
    r, x = shared_impedance(feeder, feeder.r), shared_impedance(feeder, feeder.x)
    at = [feeder.buses.index(bus) for bus in scenario.inverter_buses]
    ratings = np.ones(len(at)) * (scenario.inverters.ratings_mva or np.inf) / feeder.base_mva
    q, rows = episode.q_start, []
    for step, action in enumerate(actions):
        levels = episode.loads[:, step * per_step + 1 : (step + 1) * per_step + 1]
        room = ratings.copy()
        for source, plant in enumerate(scenario.solar, len(scenario.sites)):
            if plant.bus in scenario.inverter_buses:
                agent = scenario.inverter_buses.index(plant.bus)
                room[agent] = math.sqrt(max(ratings[agent] ** 2 - levels[source].max() ** 2, 0))
        after = np.clip(q + scenario.inverters.step_limit * np.clip(action, -1, 1), -room, room)
        q, dq = after, after - q
        if episode.outage and episode.outage.first_step <= step < episode.outage.end_step:
            q[episode.outage.agent] = dq[episode.outage.agent] = 0
        solved = []
        for sample in levels.T:
            p_net, q_net = injections(scenario, sample)
            q_net[at] += q
            linear = feeder.slack_voltage + r @ p_net + x @ q_net
            solved.append(ac_voltages(feeder, p_net, q_net) if scenario.physics == "ac" else (linear, 0.0))
        voltages, losses = map(np.array, zip(*solved, strict=True))
        rows.append((voltages, losses, q, dq, -100 * ((excess(voltages[:, 1:]) ** 2).sum() + (dq**2).sum())))
    return [np.array(column) for column in zip(*rows, strict=True)]


def excess(voltages):
    return np.maximum(np.abs(voltages - 1) - 0.05, 0)


def algorithm_1(voltages, window, gain=0.4, deadband=0.02, limit=0.01):
    """One bus's changes of q, line by line as the paper prints them."""
    bias, held, period, changes = 1.0, [], max(round(window / 8), 1), []
    for t, v in enumerate(voltages, start=1):
        held = [*held, v][-window:]
        amplitude = max((abs(held[k] - held[k - 1]) for k in range(1, len(held))), default=0.0) / 2
        sign = 1 if v > bias else -1
        error = v - (bias + sign * amplitude)
        push = gain * math.copysign(max(abs(error) - deadband, 0), error)
        changes.append(-math.copysign(min(abs(push), limit), push))
        if t % period == 0:
            bias -= ((max(held) + min(held)) / 2 - 1) / 32
    return changes
