"""The Dominator's imageserver as a remote. It keeps whole images and plain objects, not our files."""
