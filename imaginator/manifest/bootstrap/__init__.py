"""Bootstrap definitions, with the packagers and container images that they name."""
