"""`bptt` and `adjoint`: training one local policy by the gradient of its cost through time.

The differentiable model's slopes carry the gradient back through a window of steps, by the adjoint method. The two
algorithms differ only in their optimiser and their defaults.
"""
