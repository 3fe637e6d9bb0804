"""How buses are named, and what a user is told about one that cannot hold a device."""

from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import BeforeValidator

from dcvolt_gym.support.errors import InputError

Bus = int | str


def _bus(value: Any) -> Any:
    if isinstance(value, float):
        raise ValueError(f'{value!r} is no bus. Give a whole number, or a name or a phase in quotes: "{value!r}".')
    if isinstance(value, bool) or not (isinstance(value, str) or hasattr(value, "__index__")):
        raise ValueError(f"{value!r} is no bus. Give a whole number, or a name in quotes.")
    return value if isinstance(value, str) else int(value)


BusField = Annotated[Bus, BeforeValidator(_bus)]


def no_such_bus(feeder: str, bus: Bus, buses: Iterable[Bus]) -> InputError:
    known = [str(each) for each in buses]
    listed = ", ".join(known if len(known) <= 8 else [*known[:5], "...", known[-1]])
    return InputError(f"feeder {feeder} has no bus {bus}. Its buses are {listed}.")


def substation_is_fixed(bus: Bus) -> InputError:
    return InputError(f"bus {bus} is the substation, whose voltage is fixed. Choose another bus.")
