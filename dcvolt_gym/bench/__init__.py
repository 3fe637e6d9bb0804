"""Suites, the runner, result files, statistics, the leaderboard and plots."""
