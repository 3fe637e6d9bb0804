"""Scenario (frozen data) -> episode (drawn from a seed) -> batched simulator."""
