"""What printing a network shows."""

from dolfinx_mlp.network.view import View
from dolfinx_mlp.tables import Field, Piecewise
from dolfinx_mlp.tables.fields import worst_of
from dolfinx_mlp.terminal import escaped


def summary(class_name: str, view: View, where: str = "") -> str:
    """A heading and a line for each fact. It is not collective."""
    piecewise = view.outline
    description = piecewise.description
    rows = []
    if description.has_layers:
        rows.append(("widths", "{} and {}".format(*view.partition.widths)))
    else:
        rows.append(("widths", "no layers; see straighten()"))
    rows.append(("construction", description.construction))
    if piecewise.names:
        listed = ", ".join(f"{field.name} {field.value_shape}" for field in piecewise.fields)
        rows.append(("fields", listed))
    if view.series is not None:
        times = view.series.times
        rows.append(("times", f"{len(times):,}, from {times[0]:g} to {times[-1]:g}"))
    if view.origin.fault is not None:
        rows.append(("last time", str(view.origin.fault)))
    if description.has_layers:
        rows.append(("basis", description.basis))
    for field in piecewise.fields:
        if worst_of(field.parts).is_approximate:
            rows.append(("error", _error(field)))
    rows.append(("tables", _size(view)))

    heading = f"{class_name}: {_kind(piecewise, view.partition.totals.cells)}{where}"
    return "\n".join([heading, *(f"  {name:14}{escaped(text)}" for name, text in rows)])


def _kind(piecewise: Piecewise, cell_count: int) -> str:
    description = piecewise.description
    values = "C" if piecewise.is_complex else "R"
    if piecewise.value_shape:
        values += "^" + "x".join(map(str, piecewise.value_shape))
    words = [f"{cell_count:,}"]
    if not description.has_layers:
        words.append("mapped")
    if description.codim:
        words.append(f"{description.shape.dim}D")
    if not description.shape.is_simplex:
        words.append(description.cell_type)
    degree = description.public_degree
    return f"R^{description.dim} -> {values}, degree {degree}, {' '.join(words)} cells"


def _error(field: Field) -> str:
    text = f"{field.error:.1e} of the largest value"
    overshoot = worst_of(field.parts).overshoot
    if overshoot is not None:
        text += (
            ", at the quadrature points alone; between them, the fit leaves the data's range by "
            f"{overshoot:.2g} of that value"
        )
    return f"{field.name}: {text}" if field.name else text


def _size(view: View) -> str:
    """What the hidden layers and the fields before any derivative hold, on all ranks."""
    totals = view.partition.totals
    description = view.partition.tables.description
    numbers = totals.numbers
    size = totals.bytes
    for field in view.source.fields:
        if field.table is not None:
            rows = totals.regions if description.rule.has_face_values else totals.cells
            count = rows * field.table.shape[1] * field.value_size
            numbers += count
            size += count * field.table.itemsize
        if field.dof_map is not None and field.vector is not None:
            index_count = totals.cells * field.dof_map.indices.shape[1]
            numbers += field.dof_map.dof_count + index_count
            size += field.dof_map.dof_count * field.vector.itemsize
            size += index_count * field.dof_map.indices.itemsize
    text = f"{numbers:,} numbers stored, {size / 1e6:.3g} MB"
    return f"{text}; for the weights, see layers().nonzeros" if description.has_layers else text
