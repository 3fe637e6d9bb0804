"""The kinds of device on a feeder, behind the one interface in `base`."""

from dcvolt_gym.sim.devices.base import DeviceKind
from dcvolt_gym.sim.devices.inverters import Inverters

# The step asks them in this order, and their agents' rows follow it. Inverters come first.
KINDS: list[type[DeviceKind]] = [Inverters]
