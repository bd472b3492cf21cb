"""Keeps trees in the cache as chains of layers."""
