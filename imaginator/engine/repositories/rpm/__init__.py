"""Repositories of rpm packages, through dnf."""
