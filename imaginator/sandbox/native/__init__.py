"""The runtime that needs no daemon."""
