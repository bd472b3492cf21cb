"""What a build reports: its events and its log."""
