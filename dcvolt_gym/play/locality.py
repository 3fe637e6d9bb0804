"""Does an agent's action depend on what the other agents observe?

One episode's observations are shown to the policy again, in a small batch. For each binary digit of the agents'
numbers, one env alters the agents whose digit is 0 and another those whose digit is 1. So for any two agents there is
an env that leaves the first as it was and alters the second, from the first step to the last.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from dcvolt_gym.control.policy import Policy, context_for
from dcvolt_gym.play.seeding import global_state
from dcvolt_gym.sim.simulator import Simulator, as_actions
from dcvolt_gym.sim.step.layout import OWN_Q
from dcvolt_gym.support.arrays import Bools, Floats, Floats32

SAME_ACTION = 1e-5  # float32 rounding stays below this
BLOCKS = 12  # of time, for a policy with noise of its own
BEYOND_NOISE = 5.0  # standard errors

Fresh = Callable[[int], AbstractContextManager[Policy]]  # the policy made anew, under a seed for global generators


def find_mixing(fresh: Fresh, played: Simulator, seen: Floats32) -> str | None:
    """Say what shows that the policy is not local, if anything. `seen` is an episode's `(steps, agents, features)`."""
    plant = played.plant_of(0)
    if plant.agents == 1:
        return None
    digits = np.arange(plant.agents) >> np.arange((plant.agents - 1).bit_length())[:, None] & 1
    kept = np.concatenate([digits == 0, digits == 1])
    altered = _altered(seen)

    def respond(shown: Bools, seed: int) -> tuple[Floats, bytes]:
        actions = np.empty((len(seen), *kept.shape))
        with fresh(seed) as policy:
            policy.reset(context_for(plant, len(kept), played.episodes[0]))
            for step in range(len(seen)):
                observation = np.where(shown[..., None], seen[step], altered[step])
                actions[step] = as_actions(policy.act(observation), kept.shape)
            return np.nan_to_num(np.clip(actions, -1, 1), nan=2.0), global_state()

    everything = np.ones_like(kept)
    (usual, usual_draws), (probed, probed_draws) = respond(everything, 0), respond(kept, 0)
    change = np.abs(probed - usual) * kept
    moved = change.max(axis=(0, 1)) > SAME_ACTION
    if moved.any():
        # Equal noise can be counted on only if the policy repeats itself, and draws as often whatever it sees.
        repeats = np.abs(respond(everything, 0)[0] - usual).max() <= SAME_ACTION
        if not repeats or usual_draws != probed_draws:
            moved &= _beyond_noise(change - np.abs(respond(everything, 1)[0] - usual), kept)
    if not moved.any():
        return None
    agent, buses = int(moved.argmax()), plant.scenario.inverter_buses
    where = f"at bus {buses[agent]}" if agent < len(buses) else f"of {plant.agent_names[agent]}"
    return f"the action {where} changed when only other agents' observations did"


def _altered(seen: Floats32) -> Floats32:
    """Take the observations from another part of the episode, and shift each row's three voltages together."""
    shift = np.random.RandomState(0).normal(0, 0.5, (*seen.shape[:2], 3)).astype(np.float32)
    altered = np.roll(seen, len(seen) // 3, axis=0)
    altered[..., :OWN_Q] += shift[..., :1]
    altered[..., OWN_Q:] = np.clip(altered[..., OWN_Q:] + shift[..., 1:], -1, 1)
    return altered


def _beyond_noise(surplus: Floats, kept: Bools) -> Bools:
    """Say for each agent whether the probe moved it clearly more than other noise does."""
    blocks = np.stack([block.mean(axis=0) for block in np.array_split(surplus, min(BLOCKS, len(surplus)))])
    samples = [blocks[:, kept[:, agent], agent].ravel() for agent in range(kept.shape[1])]
    return np.array([each.mean() > SAME_ACTION + BEYOND_NOISE * each.std() / len(each) ** 0.5 for each in samples])
