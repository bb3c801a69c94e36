"""What was last read from the last few meshes.

A network holds no DOLFINx object. Each keeps several communicators alive, of which MPI has only
some hundreds, and a user may keep a network from every step of remeshing.
"""

from typing import Generic, TypeVar
from weakref import WeakKeyDictionary

from dolfinx.mesh import Mesh

RECENT_MESHES = 8

T = TypeVar("T")
MeshIdentity = tuple[int, int]


def mesh_identity(mesh: Mesh) -> MeshIdentity:
    """An address may be used again, and a UFL mesh may serve two meshes, but hardly both."""
    return id(mesh._cpp_object), mesh.ufl_domain().ufl_id()


class RecentReadings(Generic[T]):
    """One item for each reader, until the reader is gone or its mesh is no longer recent."""

    def __init__(self) -> None:
        self._by_mesh: dict[MeshIdentity, WeakKeyDictionary[object, T]] = {}

    def get(self, mesh: MeshIdentity, reader: object) -> T | None:
        """The `reader`'s item. Its mesh becomes the most recent."""
        items = self._by_mesh.pop(mesh, None)
        if items is None:
            return None
        self._by_mesh[mesh] = items
        return items.get(reader)

    def keep(self, mesh: MeshIdentity, reader: object, item: T) -> None:
        self._by_mesh.setdefault(mesh, WeakKeyDictionary())[reader] = item
        for old in list(self._by_mesh)[:-RECENT_MESHES]:
            self._by_mesh.pop(old, None)
