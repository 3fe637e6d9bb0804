"""The kinds of device on a feeder, behind the one interface in `base`."""

from dcvolt_gym.sim.devices.base import DeviceKind
from dcvolt_gym.sim.devices.batteries import Batteries
from dcvolt_gym.sim.devices.compensators import Compensators
from dcvolt_gym.sim.devices.floors import Floors
from dcvolt_gym.sim.devices.inverters import Inverters

# The step asks them in this order, and their agents' rows follow it. Inverters come first. A floor raises a
# site's load, a battery turns that into its draw, and a compensator answers the draw.
KINDS: list[type[DeviceKind]] = [Inverters, Floors, Batteries, Compensators]
