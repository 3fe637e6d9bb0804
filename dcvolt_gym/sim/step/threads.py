"""Sharing one step's envs among threads. They are Numba's, since waking a Python thread takes a tenth of a step."""

from typing import Any

from numba import prange

from dcvolt_gym.sim.step.advance import advance
from dcvolt_gym.support.arrays import Floats, Floats32, Ints
from dcvolt_gym.support.jit import parallel_kernel


@parallel_kernel
def advance_shares(
    state: Any, workspaces: Any, borders: Ints, actions: Floats, observations: Floats32, rewards: Floats
) -> int:
    """Step the whole tiles from env `borders[k]` to `borders[k + 1]` on thread k, with workspace k."""
    boxed = [state]  # a parallel loop cannot take nested tuples, but it can take a list
    work, tally, levels = workspaces
    ended = 0
    for share in prange(len(borders) - 1):
        own, step = (work[share], tally[share], levels[share]), (actions, observations, rewards, False)
        ended += advance(*(boxed[0] + own + step + (borders[share], borders[share + 1])))
    return ended
