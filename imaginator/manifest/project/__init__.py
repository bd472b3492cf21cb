"""A project as a whole: its settings, its secrets, and where its streams are."""
