"""What package managers write, and how they order versions."""
