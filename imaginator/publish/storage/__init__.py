"""Where releases lie: a directory or an S3 prefix, behind one interface. `release_storage.py` has it."""
