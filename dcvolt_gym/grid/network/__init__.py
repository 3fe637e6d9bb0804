"""AC power flow on any network, three-phase or meshed, with its regulators."""
