"""The reader of pandapower networks."""
