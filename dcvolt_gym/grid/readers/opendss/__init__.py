"""Three-phase feeders from OpenDSS scripts."""

from dcvolt_gym.grid.readers.opendss.reader import is_opendss, read_opendss

__all__ = ["is_opendss", "read_opendss"]
