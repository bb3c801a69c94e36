"""From a network into a DOLFINx space on any mesh: by a copy, an interpolation or a projection.

Each of those is a plan, which is made once and does not depend on the values.
"""
