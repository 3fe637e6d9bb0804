"""The policy protocol, reference controllers, learned-policy inference, the bound and stability."""
