"""Roots that were made elsewhere: tarballs, directories and container images."""
