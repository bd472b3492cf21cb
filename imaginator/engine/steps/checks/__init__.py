"""What looks at a step or an image, and warns or fails. None of it changes the image."""
