"""A network of its own for each command, and a record of what the command did with it."""
