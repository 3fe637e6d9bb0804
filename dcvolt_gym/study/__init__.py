"""A planner's questions: how large the sites can be on one feeder, what stops them, and what would help."""
