"""One file for each construction. Each makes a list of regions, and nothing else."""
