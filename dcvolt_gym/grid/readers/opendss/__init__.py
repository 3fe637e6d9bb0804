"""The reader of three-phase feeders from OpenDSS scripts."""
