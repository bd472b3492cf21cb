"""Compares a root with an image, and decides what a patch would do and whether it may."""
