"""How buses are named, and what a user is told about one that cannot hold a device."""

from collections.abc import Iterable

from dcvolt_gym.support.errors import InputError

Bus = int | str


def no_such_bus(feeder: str, bus: Bus, buses: Iterable[Bus]) -> InputError:
    known = [str(each) for each in buses]
    listed = ", ".join(known if len(known) <= 8 else [*known[:5], "...", known[-1]])
    return InputError(f"feeder {feeder} has no bus {bus}. Its buses are {listed}.")


def substation_is_fixed(bus: Bus) -> InputError:
    return InputError(f"bus {bus} is the substation, whose voltage is fixed. Choose another bus.")
