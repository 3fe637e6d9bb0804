"""Tracks which buses are connected to each other."""

from collections.abc import Iterable

from dcvolt_gym.grid.buses import Bus


class DisjointSets:
    """Disjoint sets of buses, each known by one member. A bus that was never joined is alone in its set."""

    def __init__(self, pairs: Iterable[tuple[Bus, Bus]] = ()) -> None:
        self._parents: dict[Bus, Bus] = {}
        for pair in pairs:
            self.join(*pair)

    def root(self, bus: Bus) -> Bus:
        parents = self._parents
        while (above := parents.setdefault(bus, bus)) != bus:
            parents[bus] = parents[above]
            bus = parents[above]
        return bus

    def join(self, one: Bus, other: Bus) -> bool:
        """Merge the sets of two buses, and return whether they were apart."""
        one, other = self.root(one), self.root(other)
        self._parents[other] = one
        return one != other
