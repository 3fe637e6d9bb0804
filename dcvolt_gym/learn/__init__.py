"""Training and export. The only layer that imports torch or Stable-Baselines3."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dcvolt_gym.learn.exporting import export

__all__ = ["export"]


def __getattr__(name: str) -> Any:
    if name == "export":  # it needs torch, so it is imported on first use
        from dcvolt_gym.learn.exporting import export

        return export
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
