"""The mesh of a network as users ask for it: its cells, its boundary, and points in both."""
