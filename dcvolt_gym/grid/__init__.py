"""Feeders, their readers, and linear and AC power flow."""
