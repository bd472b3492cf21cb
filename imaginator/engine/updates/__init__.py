"""The newer versions that an image lacks, and why."""
