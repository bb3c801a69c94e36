"""The routed evaluator: find the region whose neurons fire, and compute it alone."""
