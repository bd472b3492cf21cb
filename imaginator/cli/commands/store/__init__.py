"""Commands that copy images, remove them, and keep the store sound."""
