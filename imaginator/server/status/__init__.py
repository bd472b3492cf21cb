"""How the streams and the server fare, for pages, metrics and alerts."""
