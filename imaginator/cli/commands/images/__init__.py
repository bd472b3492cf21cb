"""Commands that import images and look inside them."""
