"""Matplotlib pictures of episodes and power logs."""
