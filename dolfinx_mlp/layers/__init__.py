"""From the tables of a network to its weight matrices."""
