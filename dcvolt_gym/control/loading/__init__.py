"""Finding a policy by its name, and importing users' own."""
