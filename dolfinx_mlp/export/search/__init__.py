"""How a routed export finds the cell of a point."""
