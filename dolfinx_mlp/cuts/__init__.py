"""Cutting cells by half-spaces, which serves projections, sections and differences."""
