"""One field from functions on several meshes."""

from collections.abc import Sequence
from dataclasses import dataclass

from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_mlp.errors import InputError, InputTypeError
from dolfinx_mlp.read.fields import FieldReader, Reading
from dolfinx_mlp.read.forms import FieldForm
from dolfinx_mlp.tables import Field
from dolfinx_mlp.tables.pieces import join_piece_maps, join_pieces

Pieces = Sequence[Expr]


def as_pieces(u: Expr | Pieces) -> list[Expr]:
    """The pieces in a list, or `u` as the only one."""
    if not isinstance(u, list | tuple):
        return [u]
    if not u or not all(isinstance(piece, Expr) for piece in u):
        kinds = [type(piece).__name__ for piece in u[:3]]
        raise InputTypeError(
            f"A list must hold a Function or an expression for each mesh, and this one has {kinds}"
            ". For plain arrays, use from_arrays."
        )
    return list(u)


def check_pieces_alike(forms: Sequence[FieldForm]) -> None:
    """Refuse pieces that make up no one field."""
    shapes = [form.value_shape for form in forms]
    if len(set(shapes)) > 1:
        raise InputError(
            f"The pieces have values of the shapes {shapes}. Give them one shape, or convert "
            "each alone."
        )
    if len({form.powers for form in forms}) > 1:
        raise InputError(
            "The pieces have different derivatives or Piola maps, which on cells that are not "
            "affine matter. Convert each alone, or pass degree=k to approximate them."
        )


@dataclass(frozen=True)
class PiecesReading:
    """A `Reading` for each piece, and the whole field without its values."""

    readings: tuple[Reading, ...]
    blank: Field

    @property
    def meshes(self) -> list[Mesh]:
        return [reading.function.mesh for reading in self.readings]


class PiecesReader:
    """Reads lists like the one whose pieces the `readers` were made for. All is collective."""

    def __init__(self, readers: Sequence[FieldReader]) -> None:
        self._readers = tuple(readers)
        self._last_blanks: tuple[Field, ...] = ()
        self._blank: Field | None = None

    @property
    def spaces(self) -> list[FunctionSpace]:
        return [space for reader in self._readers for space in reader.spaces]

    def prepare(self, u: Pieces) -> PiecesReading:
        """The way to read the pieces `u`."""
        with self._readers[0].site.team.together():
            pieces = as_pieces(u)
            if len(pieces) != len(self._readers):
                raise InputError(
                    f"This network was converted from a list of {len(self._readers)} pieces. Pass "
                    f"a list of as many, in the same order, and not {len(pieces)}."
                )
        pairs = zip(self._readers, pieces, strict=True)
        readings = tuple(reader.prepare(piece) for reader, piece in pairs)
        blanks = tuple(reading.blank for reading in readings)
        if self._blank is None or blanks != self._last_blanks:
            sites = [reader.site for reader in self._readers]
            with sites[0].team.together():
                places = [(site.tables, site.first_cell) for site in sites]
                self._blank = join_piece_maps(blanks, places)
            self._last_blanks = blanks
        return PiecesReading(readings, self._blank)

    def read(self, u: Pieces, reading: PiecesReading) -> Field:
        """The present values of the pieces `u`, for which the `reading` was prepared."""
        fields = []
        for reader, piece, own in zip(self._readers, u, reading.readings, strict=True):
            fields.append(reader.read(piece, own))
        places = [(reader.site.tables, reader.site.first_cell) for reader in self._readers]
        return join_pieces(reading.blank, fields, places)

    def check_map(self, u: Pieces) -> float | None:
        """As for one piece, the worst of all."""
        pieces = as_pieces(u)
        if len(pieces) != len(self._readers):
            return None
        pairs = zip(self._readers, pieces, strict=True)
        misfits = [reader.check_map(piece) for reader, piece in pairs]
        return max((misfit for misfit in misfits if misfit is not None), default=None)
