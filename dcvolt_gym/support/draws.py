"""Random numbers that are a pure function of a key and a counter (SplitMix64).

NumPy does not promise that its generators give the same stream in every release, and published episodes must never
change. A counter also lets a kernel draw sensor noise for any sample without keeping state.
"""

import hashlib
import math
import zlib
from collections.abc import Sequence
from statistics import NormalDist
from typing import TypeVar

import numpy as np

from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.jit import inlined_kernel, kernel

Item = TypeVar("Item")

_STRIDE, _FIRST, _SECOND = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_WORD = 2**64 - 1
# A normal draw is one of 4096 equally likely quantiles: sd 0.9998, and never past 3.7.
_QUANTILES = np.array([NormalDist().inv_cdf((index + 0.5) / 4096) for index in range(4096)])


@inlined_kernel
def random_bits(key: int, counter: int) -> np.uint64:
    bits = np.uint64(key) + np.uint64(counter + 1) * np.uint64(_STRIDE)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(_FIRST)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(_SECOND)
    return bits ^ (bits >> np.uint64(31))


@inlined_kernel
def normal_from(bits: np.uint64, part: int) -> float:
    """Extract one of the five independent normal draws, 0 to 4, that `bits` holds."""
    draw: float = _QUANTILES[(bits >> np.uint64(12 * part)) & np.uint64(4095)]
    return draw


@inlined_kernel
def normal_at(key: int, counter: int) -> float:
    return normal_from(random_bits(key, counter), 0)


@inlined_kernel
def uniform_at(key: int, counter: int) -> float:
    """Return the draw in [0, 1) that a key and a counter give."""
    return float(random_bits(key, counter) >> np.uint64(11)) / 2.0**53


@kernel
def _fill_normal(key: int, out: Floats) -> None:
    for index in range(len(out)):
        out[index] = normal_at(key, index)


@kernel
def _fill_uniform(key: int, out: Floats) -> None:
    for index in range(len(out)):
        out[index] = uniform_at(key, index)


def key_for(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) >> 1


class Draws:
    """A stream of draws for Python code."""

    def __init__(self, key: int) -> None:
        self._key = self._state = key

    def fork(self, purpose: str) -> "Draws":
        """Start a separate stream, so that adding one feature to a scenario does not shift the others' draws."""
        return Draws(Draws(self._key ^ zlib.crc32(purpose.encode())).key())

    def key(self) -> int:
        """63 fresh bits, for a kernel to draw from."""
        self._state = bits = (self._state + _STRIDE) & _WORD
        bits = ((bits ^ (bits >> 30)) * _FIRST) & _WORD
        bits = ((bits ^ (bits >> 27)) * _SECOND) & _WORD
        return (bits ^ (bits >> 31)) >> 1

    def uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        return low + (high - low) * (self.key() >> 10) / 2.0**53

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def below(self, count: int) -> int:
        return self.key() % count

    def between(self, lowest: int, highest: int) -> int:
        return lowest + self.below(highest - lowest + 1)

    def choice(self, items: Sequence[Item]) -> Item:
        return items[self.below(len(items))]

    def sample(self, items: Sequence[Item], count: int) -> list[Item]:
        left = list(items)
        return [left.pop(self.below(len(left))) for _ in range(count)]

    def uniforms(self, count: int) -> Floats:
        out = np.empty(count)
        _fill_uniform(self.key(), out)
        return out

    def normals(self, count: int) -> Floats:
        out = np.empty(count)
        _fill_normal(self.key(), out)
        return out
