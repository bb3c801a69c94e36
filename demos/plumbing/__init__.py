"""What the demos share, so that each shows its own subject alone."""
