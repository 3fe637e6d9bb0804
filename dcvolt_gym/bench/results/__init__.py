"""Result files: their format, and which of them belong together."""
