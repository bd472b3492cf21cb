"""Shows secrets to the scripts that list them, and keeps them out of all else."""
