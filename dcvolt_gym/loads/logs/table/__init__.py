"""Turns a `TextTable` into the long table of `Readings`."""
