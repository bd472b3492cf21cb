"""Packs are the files that hold objects."""
