"""The least cost that a controller could reach if it knew the whole episode."""
