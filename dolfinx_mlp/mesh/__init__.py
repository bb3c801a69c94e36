"""Simplicial meshes as plain arrays: facets, faces and boxes."""
