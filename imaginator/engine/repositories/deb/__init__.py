"""Repositories of Debian packages, through apt."""
