"""Builds the nodes of a graph. `stream_build.py` has one build from top to bottom."""
