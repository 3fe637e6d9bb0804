"""The global random generators, seeded for a policy that draws from them and put back afterwards."""

import pickle
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dcvolt_gym.support.draws import key_for


@contextmanager
def seeded_globals(split: str, episodes_seed: int, run: int, noise: int = 0) -> Iterator[None]:
    """Seed the generators for one training `run` on one set of episodes. Another `noise` gives other draws."""
    seed = key_for(f"{split}/{episodes_seed}/{run}/{noise}")
    torch = sys.modules.get("torch")  # only if the policy has imported it
    python, numpy, torch_state = random.getstate(), np.random.get_state(), torch and torch.get_rng_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch:
        torch.default_generator.manual_seed(seed)
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
        if torch:
            torch.set_rng_state(torch_state)


def global_state() -> bytes:
    """Return the generators' state, which is equal for two runs from one seed if they drew equally often."""
    torch = sys.modules.get("torch")
    return pickle.dumps((random.getstate(), np.random.get_state(), torch and torch.get_rng_state().tolist()))  # noqa: NPY002
