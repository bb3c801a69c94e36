"""What `verify` found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Comparison:
    """The largest errors on one kind of subsimplex, relative to the function's largest value.

    Attributes:
        points: How many points `net(x)` was compared at.
        routed: Its error; None where `skeleton=` leaves DOLFINx with no value to compare.
        layer_points: How many of the points the layers were multiplied out at.
        layers: Their error.
    """

    kind: str
    points: int
    routed: float | None
    layer_points: int
    layers: float


@dataclass(frozen=True)
class Report:
    """The result of `verify`. It is true if every error is within `tolerance`."""

    comparisons: tuple[Comparison, ...]
    tolerance: float

    @property
    def ok(self) -> bool:
        errors = [error or 0.0 for row in self.comparisons for error in (row.routed, row.layers)]
        return all(error <= self.tolerance for error in errors)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [f"{'':10}{'points':>12}{'net(x)':>10}{'points':>12}{'layers':>10}"]
        for row in self.comparisons:
            routed = "-" if row.routed is None else f"{row.routed:.1e}"
            lines.append(
                f"{row.kind:10}{row.points:12,}{routed:>10}{row.layer_points:12,}{row.layers:10.1e}"
            )
        verdict = "OK: no relative error is" if self.ok else "FAILED: a relative error is"
        return "\n".join([*lines, f"{verdict} above {self.tolerance:.1e}"])
