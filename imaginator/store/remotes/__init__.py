"""Copies images to and from remotes."""
