"""Sizes past which input is refused. docs/limits.md states them for users."""

LOG_BYTES = 4 * 2**30  # after decompression; a week of 8 GPUs at 10 Hz is about 2.5 GiB
FEEDER_BYTES = 128 * 2**20
SCRIPT_FILES = 20_000  # that an OpenDSS script opens; together they count as one feeder
REDIRECT_DEPTH = 32
OPENDSS_S = 120  # for OpenDSS to build and settle a circuit
OPENDSS_BYTES = 8 * 2**30
WORKBOOK_BYTES = 512 * 2**20  # of an .xlsx file, after decompression
WORKBOOK_CELLS = 10**7  # from A1 to the last row and column, over all sheets
RESULT_BYTES = 128 * 2**20
WEIGHTS_BYTES = 512 * 2**20
SETTINGS_BYTES = 4 * 2**20  # scenarios, profiles and recipes
DURATION_S = 31 * 86_400  # of a trace or an episode: 26.8 million samples
LONGEST_NAME = 100  # of a policy on the leaderboard
RUN_EPISODES = 1_000_000
POLICY_CALL_S = 120.0  # the default of --time-limit
BUSES = 100_000
NETWORK_UPDATES = 10**7  # multiplications in factoring a network: a tree takes about six for each node
PLANNED_INVERTERS = 512  # a planned start solves a dense least-squares problem
BATCH_BYTES = 16 * 2**30  # the load series of all envs in one simulator
