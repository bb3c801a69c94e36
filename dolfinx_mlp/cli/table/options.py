"""What is known about a table before it is read."""

from dataclasses import dataclass

from dolfinx_mlp.tables import Description


@dataclass(frozen=True)
class Options:
    """The network that the points are for, and the user's options. None leaves it to the file.

    Attributes:
        takes_times: Whether a column may give each point its time in a series.
    """

    description: Description
    columns: list[str] | None = None
    separator: str | None = None
    decimal: str | None = None
    keep: bool = False
    takes_times: bool = False

    @property
    def dim(self) -> int:
        return self.description.dim

    @property
    def most(self) -> int:
        """The most coordinates that a point can have, with padding."""
        return self.description.columns[-1]

    @property
    def example(self) -> str:
        """The option that takes the first columns, for messages."""
        return "--columns " + ",".join(str(axis + 1) for axis in range(self.dim))
