"""The physics: the linear model, radial AC and network AC, behind the one interface in `base`."""

from dcvolt_gym.grid.sensitivities import NetworkSensitivities, RadialSensitivities, Sensitivities
from dcvolt_gym.sim.physics.base import Physics
from dcvolt_gym.sim.physics.linear import LinearPhysics
from dcvolt_gym.sim.physics.network import NetworkPhysics
from dcvolt_gym.sim.physics.radial import RadialPhysics

__all__ = ["Physics", "physics_of"]


def physics_of(model: Sensitivities, kind: str) -> Physics:
    """Return the physics that a scenario's `physics` key names, for this feeder."""
    if kind == "linear":
        return LinearPhysics(model)
    if isinstance(model, RadialSensitivities):
        return RadialPhysics(model)
    assert isinstance(model, NetworkSensitivities)
    return NetworkPhysics(model)
