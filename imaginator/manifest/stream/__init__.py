"""The files of one stream's folder."""
