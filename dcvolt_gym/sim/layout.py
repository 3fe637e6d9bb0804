"""The records and planes in which the simulator keeps its state.

Envs are stepped in tiles of sixteen. In a tile's workspace they lie on the last axis ("lanes"), so that the loops over
buses use vector instructions and stay in the processor's nearest cache.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcvolt_gym.grid import ac

Records = NDArray[Any]
Record = Any

BAND = 0.05  # p.u. either side of 1
REWARD_SCALE = 100.0
BLACKOUT_EXCESS = 1 - BAND  # what a collapse is charged, at every bus, for the rest of the episode


def _record(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


RULES = _record(
    samples_per_step="i8",
    steps="i8",
    unscored_steps="i8",
    step_limit="f8",
    ac="?",
    noise_sd="f8",
    dropout="f8",
)
INVERTER = _record(position="i8", rating="f8", q_scale="f8", solar_source="i8")
# One for each env. The sums cover the scored steps so far.
SLOT = _record(
    step="i8",
    noise_key="i8",
    outage_agent="i8",
    outage_first="i8",
    outage_end="i8",
    over="?",
    collapsed="?",
    scored_steps="i8",
    excess_squares="f8",
    excess_peak="f8",
    samples_out_of_band="f8",
    dq_squares="f8",
    q_squares="f8",
    saturated="f8",
    at_rating="f8",
    losses="f8",
)
# One for each inverter of each env. latest, lowest and highest are what its meter last delivered, less 1.
UNIT = _record(q="f8", dq="f8", room="f8", offset="f8", delay="i8", latest="f8", lowest="f8", highest="f8")

# Rows of a pattern, each (buses,). Pattern 0 is the nominal load, and pattern k + 1 is one unit of source k.
P_PATTERN, Q_PATTERN, V_PATTERN = range(3)
# Planes of a tile's workspace, each (buses, lanes), after the AC sweep's own. HELD is the part of the voltage
# (linear) or of the reactive load (AC) that stays the same throughout a control step.
HELD = ac.PLANES
PLANES = HELD + 1
# Rows of a tile's tallies, each (lanes,), after the AC sweep's own.
SQUARES, PEAK, OUT_OF_BAND, LOSSES, FAILED, EFFORT = range(ac.PROGRESS_ROWS, ac.PROGRESS_ROWS + 6)
# Then three rows for each agent: its meter's readings.
READINGS = EFFORT + 1
LATEST, LOWEST, HIGHEST = range(3)

# Columns of an observation, after LATEST, LOWEST and HIGHEST.
OWN_Q, LAST_ACTION = 3, 4
FEATURES = 5
VOLTAGE_BOUND = 1 / BAND  # 0 to 2 p.u.
Q_BOUND = 10.0  # p.u., where inverters are unlimited
