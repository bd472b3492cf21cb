"""Commands that run the build service."""
