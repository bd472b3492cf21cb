"""Resolves the streams of a request into nodes, each after its parent."""
