"""A series: runs that each hold a mesh with its maps, and a file of vectors for each time."""
