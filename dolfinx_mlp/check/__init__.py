"""A finished network against the function that it came from."""
