"""The first process of every container. It sets the root right, runs the command and reports its changes.

A daemon's own archives and diffs lose xattrs and quick edits, and an image may have no tools at all. So
the agent brings the builder's interpreter along. It starts once for each command, and each module that it
imports must travel with it: it imports nothing of the product outside this package, and little else.
"""
