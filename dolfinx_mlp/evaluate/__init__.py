"""From regions to values: each point's one polynomial, and nothing else of the layers."""
