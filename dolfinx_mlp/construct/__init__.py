"""From a piecewise polynomial to the tables of a network."""
