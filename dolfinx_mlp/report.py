"""What `verify` found."""

from dataclasses import dataclass

from dolfinx_mlp.terminal import escaped

NEAR_VERTICES = """\
If you multiply the weights out yourself, rounding can give a wrong value very
close to a vertex or an edge. No point was compared there. net(x) is not affected.
To prevent it, use construction="watertight" or construction="averaged"."""


@dataclass(frozen=True)
class Comparison:
    """The largest errors on one kind of subsimplex, relative to the field's largest value.

    Each part of a mixed function has its own. Where that value is a small difference of large
    terms, their rounding sets a larger scale.

    Attributes:
        points: How many points `net(x)` was compared at.
        routed: Its error; None where `skeleton=` leaves DOLFINx with no value to compare.
        layer_points: How many of the points the layers were multiplied out at.
        layers: Their error.
        tolerance: The largest error that this field may have; None for the report's own.
    """

    kind: str
    points: int
    routed: float | None
    layer_points: int
    layers: float
    tolerance: float | None = None


@dataclass(frozen=True)
class Report:
    """The result of `verify`. It is true if every error is within `tolerance`.

    Attributes:
        comparisons: For each `kind` of face, the errors `routed` of `net(x)` and `layers`.
        tolerance: The largest relative error that rounding, or a stated error, explains. Where
            fields differ in it, each comparison has its own, and this is the largest.
        dofs: The error of the map from DOFs; None if the network has none.
        shell: Whether the multiplied-out layers may be wrong very close to vertices and
            edges, where `verify` does not look.
    """

    comparisons: tuple[Comparison, ...]
    tolerance: float
    dofs: float | None = None
    shell: bool = False

    @property
    def ok(self) -> bool:
        """Whether every error is within its tolerance."""
        return not self._failures()

    def _failures(self) -> list[str]:
        failures = []
        for row in self.comparisons:
            allowed = self.tolerance if row.tolerance is None else row.tolerance
            if not (row.layers <= allowed and (row.routed or 0.0) <= allowed):
                failures.append(f"a relative error is above {allowed:.1e}, on the {row.kind}")
        # Rounding has been taken off this one already.
        if self.dofs:
            failures.append("the map from DOFs does not give the function's values")
        return failures

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        width = max(10, *(len(escaped(row.kind)) + 1 for row in self.comparisons))
        lines = [f"{'':{width}}{'points':>12}{'net(x)':>10}{'points':>12}{'layers':>10}"]
        for row in self.comparisons:
            routed = "-" if row.routed is None else f"{row.routed:.1e}"
            layers = f"{row.layers:.1e}" if row.layer_points else "-"
            kind = escaped(row.kind)
            lines.append(
                f"{kind:{width}}{row.points:12,}{routed:>10}{row.layer_points:12,}{layers:>10}"
            )
        if self.dofs is not None:
            lines.append(f"{'DOF map':{width + 12}}{self.dofs:10.1e}")
        if self.shell:
            lines.append(NEAR_VERTICES)
        failures = self._failures()
        if failures:
            lines.append(f"FAILED: {escaped(failures[0])}")
        else:
            lines.append(f"OK: no relative error is above {self.tolerance:.1e}")
        return "\n".join(lines)
