"""Choosing a benchmark's tasks, and playing policies on them in this process or in others."""
