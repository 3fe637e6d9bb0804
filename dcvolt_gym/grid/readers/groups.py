"""Which buses are joined to which."""

from collections.abc import Iterable

from dcvolt_gym.grid.buses import Bus


class Groups:
    """Disjoint sets of buses, each known by one member. A bus that was never joined is alone in its set."""

    def __init__(self, pairs: Iterable[tuple[Bus, Bus]] = ()) -> None:
        self._leaders: dict[Bus, Bus] = {}
        for pair in pairs:
            self.join(*pair)

    def leader(self, bus: Bus) -> Bus:
        leaders = self._leaders
        while (above := leaders.setdefault(bus, bus)) != bus:
            leaders[bus] = leaders[above]
            bus = leaders[above]
        return bus

    def join(self, one: Bus, other: Bus) -> bool:
        """False if they were joined already."""
        one, other = self.leader(one), self.leader(other)
        self._leaders[other] = one
        return one != other
