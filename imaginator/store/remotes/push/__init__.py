"""Sends images to remotes."""
