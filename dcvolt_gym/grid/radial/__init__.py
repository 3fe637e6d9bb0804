"""Linear and AC power flow on a balanced radial feeder, by sweeps over its tree."""
