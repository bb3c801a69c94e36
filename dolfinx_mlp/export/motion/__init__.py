"""Located points that move with their cells, as a layer in the DOFs and the nodes."""
