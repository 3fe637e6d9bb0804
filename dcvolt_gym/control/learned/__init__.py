"""Trained policies: their input features, their wiring, and inference in NumPy."""
