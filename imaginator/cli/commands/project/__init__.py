"""Commands that start, check and build a project."""
