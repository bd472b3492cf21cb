"""Real files and directories: reading entries from them, writing trees to them, locking and removing them."""
