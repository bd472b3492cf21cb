"""Decides when the server builds and tidies up by itself."""
