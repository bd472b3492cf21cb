"""Builds on other machines: Celery carries the tasks, and a shared remote carries the images.

A worker sends files, but never a record. Only the server names and commits an image, so a stream gets
one however many workers have tried it.
"""
