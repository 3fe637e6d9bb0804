"""Playing policies on tasks."""
