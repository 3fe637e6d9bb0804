"""Training and export. The only layer that imports torch or Stable-Baselines3."""
