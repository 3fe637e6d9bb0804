"""Voltage control on feeders that serve AI-training data centers."""
