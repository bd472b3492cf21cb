"""Commands that bring an image to its users: as a file, a release or a patch."""
