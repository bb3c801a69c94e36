"""From a point to the region whose neurons fire there. The exports use the same grids."""
