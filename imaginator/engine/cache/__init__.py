"""Decides which earlier results of steps can be used again."""
