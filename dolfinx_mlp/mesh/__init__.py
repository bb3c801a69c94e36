"""Meshes as plain arrays: cells, facets, faces and boxes."""
