"""The records and planes in which the simulator keeps its state.

Envs are stepped in tiles of sixteen. In a tile's workspace they lie on the last axis ("lanes"), so that the loops over
nodes use vector instructions and stay in the processor's nearest cache.
"""

from dcvolt_gym.grid.radial import ac
from dcvolt_gym.sim import objective
from dcvolt_gym.support.arrays import record

RULES = record(samples_per_step="i8", steps="i8", unscored_steps="i8", centre="f8", half_band="f8", ac="?")
# What an env's episode starts with, and then its progress and its extremes over the scored steps so far.
GIVEN = {
    **dict.fromkeys(("noise_key", "scored_nodes", "sources", "sites", "drift_source"), "i8"),
    **dict.fromkeys(("base_mva", "own_demand"), "f8"),
}
SLOT = record(**GIVEN, step="i8", over="?", collapsed="?", scored_steps="i8", lowest="f8", highest="f8", loading="f8")

# Planes of a tile's workspace, each (nodes, lanes), after the radial sweep's own. HELD is a solver's, for what stays
# the same until `q` changes.
VOLTAGE, HELD = ac.VOLTAGE, ac.PLANES
PLANES = HELD + 1

# Rows of a tile's tally, each (lanes,). A solver reads ACTIVE and SAMPLE, and adds to FAILED, LOADING, LOSSES and
# TAP_STEPS. The rows from SUMS on are added up over an episode: the feeder's, and then each device kind's.
ACTIVE, STEP, SAMPLE, FAILED, LOADING, V_LOWEST, V_HIGHEST, SCRATCH = range(8)  # SCRATCH has three rows
SUMS = SCRATCH + 3
FEEDER_SUMS = (objective.VOLTAGE.name, objective.TAPS.name, "samples_out_of_band", "losses", "demand")
SQUARES, TAP_STEPS, OUT_OF_BAND, LOSSES, DEMAND, DEVICE_SUMS = range(SUMS, SUMS + len(FEEDER_SUMS) + 1)
LAST_STEP, SO_FAR = range(2)  # the two planes in which a tile keeps those rows

# Columns of an inverter's observation. Every agent's row has as many.
LATEST, LOWEST, HIGHEST, OWN_Q, LAST_ACTION = range(5)
FEATURES = 5
VOLTAGE_BOUND = 20.0  # half-widths of the band: 0 to 2 p.u. with the default one
Q_BOUND = 10.0  # p.u., where inverters are unlimited

# Planes of a tile's inverters, each (inverters, lanes). From DELIVERED on, three hold what the meters last delivered,
# less the band's centre.
Q, DQ, ROOM, RATING, Q_SCALE, OFFSET, DELAY, OUTAGE_FIRST, OUTAGE_END, DELIVERED = range(10)
INVERTER_PLANES = DELIVERED + 3
