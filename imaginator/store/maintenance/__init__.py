"""Keeps a store small and sound: `gc`, `delete` and `verify`."""
