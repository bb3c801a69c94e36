"""The forms in pickled exports of releases 0.1 and 0.2, which kept their `cell_signature`."""

from dolfinx_mlp.arrays import Json

# What that tuple holds for a routed form. Only one on mapped cells has the last three.
ROUTED_CELL = ("cell_type", "codim", "geometry_degree", "steps", "powers")


def routed_attributes(state: Json) -> Json:
    """Today's attributes of a `Routed` or `Mapped` form, from those of any release."""
    attributes = dict(state)
    cell = attributes.pop("cell", ())
    return attributes | dict(zip(ROUTED_CELL, cell, strict=False))


def unrouted_attributes(state: Json) -> Json:
    """The same for an `Unrouted` form. Solid simplices had an empty signature."""
    attributes = dict(state)
    dim = attributes["dim"]
    gate_count, tdim = attributes.pop("cell", ()) or (dim + 1, dim)
    return {"gate_count": gate_count, "tdim": tdim} | attributes
