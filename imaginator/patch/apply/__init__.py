"""Carries out a plan: changes the paths, and restarts the services."""
