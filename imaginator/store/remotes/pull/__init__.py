"""Takes images from a remote, and checks all that arrives."""
