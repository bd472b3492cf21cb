"""Gets the image, and the content of each file that a patch writes."""
