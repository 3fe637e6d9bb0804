"""Feeders from MATPOWER cases, pandapower networks, OpenDSS scripts and tables of buses and lines."""

from dcvolt_gym.grid.readers.options import FeederOptions
from dcvolt_gym.grid.readers.source import read_feeder

__all__ = ["FeederOptions", "read_feeder"]
