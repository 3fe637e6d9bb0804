"""What all episodes of a scenario share, as arrays."""

import math
from functools import cached_property

import numpy as np

from dcvolt_gym.grid.ac import PowerFlow, solve_ac
from dcvolt_gym.grid.linear import gain_limit, linear_voltages, path_impedance, voltage_rise
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.sim.site_load import SiteLoad
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.errors import InputError

DEFAULT_GAIN_SHARE = 0.4 / 0.5835  # of the stability limit, as in the paper's tasks


class Plant:
    """Loads are a series per source times a pattern over the buses. Sources are the sites, the PV plants, the drift."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.feeder = scenario, scenario.feeder.on_base(scenario.base_mva)
        feeder, timing = self.feeder, scenario.timing
        self.steps, self.samples_per_step = timing.steps, timing.samples_per_step
        self.samples = self.steps * self.samples_per_step + 1

        self.inverter_positions = np.array([feeder.position(bus) for bus in scenario.inverter_buses], dtype=np.int64)
        self.agents = len(self.inverter_positions)
        self.ratings = np.ones(self.agents) * (scenario.inverters.ratings_mva or np.inf) / feeder.base_mva
        self.r_self = path_impedance(feeder, feeder.r)[self.inverter_positions]
        self.x_self = path_impedance(feeder, feeder.x)[self.inverter_positions]

        self.site_positions = [feeder.position(site.bus) for site in scenario.sites]
        solar_sources = {feeder.position(pv.bus): k for k, pv in enumerate(scenario.solar, len(scenario.sites))}
        self.solar_source = np.array([solar_sources.get(int(at), -1) for at in self.inverter_positions])
        self.p_pattern, self.q_pattern = self._patterns(solar_sources)  # consumption, (buses, sources)
        self.sources = self.p_pattern.shape[1]
        self.rise_pattern = -voltage_rise(feeder, feeder.r, self.p_pattern)
        self.rise_pattern -= voltage_rise(feeder, feeder.x, self.q_pattern)
        self.nominal_voltages = linear_voltages(feeder)
        self.site_loads = [
            SiteLoad(site, float(-self.rise_pattern[position, source]), feeder.base_mva, self.samples)
            for source, (site, position) in enumerate(zip(scenario.sites, self.site_positions, strict=True))
        ]

        cycles = [site.known_cycle_s or 0.0 for site in scenario.sites]
        self.cycle_s = max(cycles) if all(cycles) else None
        self.unscored_steps = self._unscored_steps()

    @cached_property
    def gain_limit(self) -> float:
        limit = gain_limit(self.feeder, self.inverter_positions)
        if math.isinf(limit):
            raise InputError(
                f"No reactance lies between {self.scenario.name}'s inverters and the substation. Add some."
            )
        return limit

    @property
    def droop_gain(self) -> float:
        return self.scenario.inverters.droop_gain or DEFAULT_GAIN_SHARE * self.gain_limit

    def at_buses(self, q: Floats) -> Floats:
        """Spread inverter injections `(agents, cases)` over all buses."""
        spread = np.zeros((len(self.feeder), q.shape[1]))
        spread[self.inverter_positions] = q
        return spread

    def linear_voltages(self, loads: Floats, q: Floats) -> Floats:
        """`(buses, cases)` from source levels `(sources, cases)` and injections `(agents, cases)`."""
        rise = voltage_rise(self.feeder, self.feeder.x, self.at_buses(q))
        return self.nominal_voltages[:, None] + self.rise_pattern @ loads + rise

    def ac_flow(self, loads: Floats, q: Floats) -> PowerFlow:
        p_load = self.feeder.p_load[:, None] + self.p_pattern @ loads
        return solve_ac(self.feeder, p_load, self.feeder.q_load[:, None] + self.q_pattern @ loads - self.at_buses(q))

    def ac_linearised(self, loads: Floats, q: Floats) -> tuple[PowerFlow, Floats]:
        """The AC flow, and `dv/dq` around it as `(cases, buses, agents)`. Where it has no solution the slope is 0."""
        nudge = 1e-5
        nudges = np.concatenate([np.zeros((self.agents, 1)), nudge * np.eye(self.agents)], axis=1)
        trials = self.agents + 1
        flow = self.ac_flow(loads.repeat(trials, axis=1), (q[:, :, None] + nudges[:, None]).reshape(self.agents, -1))
        voltages = flow.voltages.reshape(len(self.feeder), -1, trials)
        solved = np.asarray(flow.solved.reshape(-1, trials).all(axis=1))
        slope = (voltages[:, :, 1:] - voltages[:, :, :1]) / nudge * solved[:, None]
        return PowerFlow(voltages[:, :, 0], flow.losses[::trials], solved), slope.transpose(1, 0, 2)

    def _patterns(self, solar_sources: dict[int, int]) -> tuple[Floats, Floats]:
        scenario = self.scenario
        p, q = np.zeros((2, len(self.feeder), len(scenario.sites) + len(solar_sources) + bool(scenario.drift)))
        for source, (site, position) in enumerate(zip(scenario.sites, self.site_positions, strict=True)):
            p[position, source], q[position, source] = 1.0, math.tan(math.acos(site.power_factor))
        for position, source in solar_sources.items():
            p[position, source] = -1.0
        if scenario.drift:
            p[:, -1], q[:, -1] = self.feeder.p_load, self.feeder.q_load
        return p, q

    def _unscored_steps(self) -> int:
        timing = self.scenario.timing
        if timing.unscored_cycles is not None and self.cycle_s:
            return min(round(timing.unscored_cycles * self.cycle_s / timing.control_s), self.steps // 2)
        return self.steps // 4 if timing.unscored_s is None else round(timing.unscored_s / timing.control_s)
