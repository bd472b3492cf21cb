"""The kinds of remote. A new kind is one `Backend` and one line in `kinds.py`."""
