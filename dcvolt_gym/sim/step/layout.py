"""The records and planes in which the simulator keeps its state.

Envs are stepped in tiles of sixteen. In a tile's workspace they lie on the last axis ("lanes"), so that the loops over
nodes use vector instructions and stay in the processor's nearest cache.
"""

from dcvolt_gym.grid.radial import ac
from dcvolt_gym.support.arrays import record

REWARD_SCALE = 100.0
TAP_EFFORT = 0.05  # the change of q, in p.u., that one tap step counts as

RULES = record(
    samples_per_step="i8",
    steps="i8",
    unscored_steps="i8",
    step_limit="f8",
    centre="f8",
    half_band="f8",
    ac="?",
    plain_meters="?",  # every inverter reads one node, the same in all envs
    solar="?",  # an inverter may carry active power
    noise_sd="f8",
    dropout="f8",
)
# One row for all envs, or one for each where their feeders differ. A phase that is missing repeats `node`.
INVERTER = record(node="u4", second="u4", third="u4", phases="u4", solar_source="i8")
# What an env's episode starts with, and then its sums over the scored steps so far.
GIVEN = {
    **dict.fromkeys(("noise_key", "outage_agent", "outage_first", "outage_end"), "i8"),
    **dict.fromkeys(("scored_nodes", "sources", "sites", "drift_source"), "i8"),
    **dict.fromkeys(("base_mva", "own_demand"), "f8"),
}
SLOT = record(
    **GIVEN,
    step="i8",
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
    demand="f8",
    lowest="f8",
    highest="f8",
    loading="f8",
    tap_steps="f8",
    last_tap_steps="f8",  # in the latest step, scored or not
)

# Planes of a tile's inverters, each (agents, lanes). From DELIVERED on, three hold what the meters last delivered, less
# the centre, and from SEEN on there is one for each column of the observation.
Q, DQ, ROOM, RATING, Q_SCALE, OFFSET, DELAY, DELIVERED = range(8)
SEEN = DELIVERED + 3

# Planes of a tile's workspace, each (nodes, lanes), after the radial sweep's own. HELD is a solver's, for what stays
# the same throughout a control step.
VOLTAGE, HELD = ac.VOLTAGE, ac.PLANES
PLANES = HELD + 1
# Rows of a tile's tallies, each (lanes,). A solver reads ACTIVE and SAMPLE, and adds to the next four.
ACTIVE, SAMPLE, LOSSES, FAILED, TAP_STEPS, LOADING, SQUARES, OUT_OF_BAND, V_LOWEST, V_HIGHEST = range(10)
TRIPPED, EFFORT, Q_SQUARES, SATURATED, AT_RATING, SCRATCH = range(10, 16)  # SCRATCH has three rows
# Then three rows for each agent, its meter's readings, and then a row for each agent's action.
READINGS = SCRATCH + 3
LATEST, LOWEST, HIGHEST = range(3)

# Columns of an observation, after LATEST, LOWEST and HIGHEST.
OWN_Q, LAST_ACTION = 3, 4
FEATURES = 5
VOLTAGE_BOUND = 20.0  # half-widths of the band: 0 to 2 p.u. with the default one
Q_BOUND = 10.0  # p.u., where inverters are unlimited
