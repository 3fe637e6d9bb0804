"""Training one local policy on many feeders, by the gradient of its cost through time.

The simulator plays the episodes, so the policy meets true AC voltages, sensors, trips and taps. Each episode's linear
model then carries the cost's gradient back through a window of steps, by the adjoint method. That is what `bptt` has
torch do; written out, it takes a different feeder in every env, and regulators, and it is several times faster.
"""
