"""From a function and a tolerance to the narrowest perceptron that is found, or to a refusal."""

import heapq
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from math import ceil, comb, floor, log, log10

import numpy as np

from dolfinx_mlp.approximate.compress.fit import Box, best_cut, errors_at, fitted, levelled
from dolfinx_mlp.approximate.compress.neurons import neurons_of, perceptron_of, running_error
from dolfinx_mlp.approximate.compress.proof import Proof
from dolfinx_mlp.approximate.compress.samples import Samples, Units, samples_in_box, samples_of
from dolfinx_mlp.arrays import Array, as_integer, check_tolerance
from dolfinx_mlp.errors import InputError
from dolfinx_mlp.evaluate.evaluator import Evaluator
from dolfinx_mlp.evaluate.partition import Partition
from dolfinx_mlp.layers.matrices import OneChannel
from dolfinx_mlp.limits import MAX_DEGREE, MAX_LATTICE
from dolfinx_mlp.polynomial.bases import AUTO_UP_TO, HALF_THE_DIGITS_UP_TO
from dolfinx_mlp.terminal import PATIENCE_SECONDS, progress
from dolfinx_mlp.tolerances import NUDGE_ZONES, SHARED_PLANE_ZONES, UNDERFLOW

# The fits aim at this share of the tolerance. The rest is for the points between the samples.
FITTED_SHARE = 0.97
# Levelling seldom gains more than this factor on least squares.
LEVELLING_GAIN = 6
# On mapped cells there is no mlp() to beat, and this width is allowed even on a small mesh.
WIDTH_FOR_MAPPED_CELLS = 2**16
# From this share of the widest allowed, the boxes so far tell whether the rest can fit.
TELLING_SHARE = 1 / 16
# Below this error the boxes follow the function, and so their rate of convergence tells too.
RESOLVED = 0.01
# That rate is measured over this factor in the width, and may still rise by the second.
MEASURED_GROWTH = 4
RATE_RISE = 1.5
# A refusal tries the tolerance that it names, which is quick if that takes about this width.
QUICK_WIDTH = 2**12
PROOF_ROUNDS = 100
# A lower degree has more boxes, which take longer, so its width must be below this share.
LOWER_DEGREE_SHARE = 0.97
# After each proof that fails on a box, its fit must be this many times better.
CAUTION = 1.005
MOST_BOX_SAMPLES = 2**11
# With fewer samples for each coefficient, a box gets more before its cut is chosen.
FEWEST_PER_TERM = 10
# The worst error jumps up when new samples come, so the least of this many steps is taken.
HISTORY = 8


@dataclass(frozen=True)
class Task:
    """What all attempts share.

    Attributes:
        root: `(2, d)`, a box around the mesh.
        widest: The second layer must be narrower than this.
    """

    partition: Partition
    evaluator: Evaluator
    samples: Samples
    units: Units
    root: Array
    degrees: list[int]
    widest: int
    done: Callable[[float], None]

    @property
    def quick_width(self) -> float:
        """A width that is soon reached, and well below the limit."""
        return min(self.widest / 4, QUICK_WIDTH)


@dataclass
class Tree:
    """The boxes of one degree, of which the worst is cut first.

    Attributes:
        history: The width and the largest error at the samples, before each cut.
    """

    task: Task
    degree: int
    goal: float
    heap: list[tuple[float, int, Box]] = field(default_factory=list)
    history: list[tuple[int, float]] = field(default_factory=list)
    serials: count = field(default_factory=count)

    @property
    def width(self) -> int:
        return len(self.heap) * comb(self.degree + self.task.root.shape[1], self.degree)

    def add(self, box: Box) -> None:
        urgency = (box.error or UNDERFLOW) * box.caution
        # Until it is levelled a box may not have seen its own faces, and so it is not done.
        if not box.is_levelled:
            urgency = max(urgency, np.nextafter(self.goal, np.inf))
        heapq.heappush(self.heap, (-urgency, next(self.serials), box))

    def grow(self, widest: int) -> bool:
        """Whether all boxes come within the goal while they are narrower than `widest`."""
        task = self.task
        while self.width < widest:
            urgency = -self.heap[0][0]
            if urgency <= self.goal:
                return True
            box = self.heap[0][2]
            self.history.append((self.width, box.error))
            task.done(max(log(box.error or 1) / log(self.goal), 0) if self.goal < 1 else 0)
            if self.width > TELLING_SHARE * task.widest and self._is_hopeless(widest):
                return False

            heapq.heappop(self.heap)
            is_close = urgency < LEVELLING_GAIN * self.goal
            has_few = len(box.samples.x) < FEWEST_PER_TERM * len(box.coefficients)
            if (is_close or has_few) and not box.has_own_samples:
                self.add(self._with_own_samples(box))
            elif is_close and not box.is_levelled:
                self.add(levelled(box, task.units, self.goal))
            elif not self._cut(box):
                return False
        return False

    def error_at(self, width: float) -> float:
        """The worst error when the boxes last were no wider than that."""
        end = bisect_right(self.history, (width, np.inf))
        return min(
            (error for _, error in self.history[max(end - HISTORY, 0) : end]), default=np.inf
        )

    def _is_hopeless(self, widest: int) -> bool:
        """Whether the width that the goal will take is foreseen to be beyond `widest`."""
        error = self.error_at(self.width)
        needed_gain = error / self.goal / LEVELLING_GAIN
        if needed_gain <= 1:
            return False
        smooth_rate = (self.degree + 1) / self.task.root.shape[1]
        if self.width * needed_gain ** (1 / smooth_rate) > 4 * widest:
            return True
        # Below the solution's own error its kinks count, and the error falls far more slowly.
        seen_gain = max(self.error_at(self.width / MEASURED_GROWTH) / error, 1)
        rate = max(RATE_RISE * log(seen_gain, MEASURED_GROWTH), 1)
        return error < RESOLVED and self.width * needed_gain ** (1 / rate) > widest

    def _with_own_samples(self, box: Box) -> Box:
        task = self.task
        per_axis = min(max(self.degree, 5) + 4, int(MOST_BOX_SAMPLES ** (1 / len(box.low))))
        own = samples_in_box(
            task.partition, task.evaluator, task.units, box.low, box.high, per_axis
        )
        # The first samples decide the cut, and so they must be spread over the box.
        own = own.take(np.random.default_rng(0).permutation(len(own.x)))
        again = fitted(box.low, box.high, own.joined(box.samples), self.degree, task.units)
        return replace(again, has_own_samples=True)

    def _cut(self, box: Box) -> bool:
        """Add the two parts of a box, unless it is too small to have any."""
        units = self.task.units
        thinnest = NUDGE_ZONES * self.task.evaluator.piecewise.description.flatness
        cut = best_cut(box, units, thinnest)
        if cut is None:
            return False
        axis, level = cut
        is_on_axis = np.arange(len(box.low)) == axis
        for low, high in (
            (box.low, np.where(is_on_axis, level, box.high)),
            (np.where(is_on_axis, level, box.low), box.high),
        ):
            self.add(fitted(low, high, box.samples.for_box(low, high), self.degree, units))
        return True


def compress(
    partition: Partition, evaluator: Evaluator, tolerance: float, degree: int | None
) -> tuple[OneChannel, float]:
    """The weights of `Network.compress`, and their error."""
    check_tolerance(tolerance)
    degrees = _degrees(evaluator, degree)
    if not len(partition.tables.cells):
        raise InputError("This network has no cells. Compress the whole one, from assemble().")
    description = partition.tables.description
    widest = partition.widths[1]
    if not description.has_layers:
        lattice_size = description.shape.lattice_size(description.degree)
        widest = max(len(partition.tables.cells) * lattice_size, WIDTH_FOR_MAPPED_CELLS)

    with progress("Compressing", delay=PATIENCE_SECONDS) as done:
        samples, units = samples_of(evaluator)
        task = Task(partition, evaluator, samples, units, _root(partition), degrees, widest, done)
        result, hint = _attempt(task, float(tolerance))
        if result is not None:
            return result
        raise _refusal(task, float(tolerance), hint)


def _degrees(evaluator: Evaluator, degree: int | None) -> list[int]:
    """Those to try, descending. A cell's lattice must hold such a polynomial of its map."""
    description = evaluator.piecewise.description
    order = description.geometry_degree or 1
    highest = HALF_THE_DIGITS_UP_TO["lattice"]
    while (
        highest * order > MAX_DEGREE
        or description.shape.lattice_size(highest * order) > MAX_LATTICE
        or (highest + 1) ** description.dim > MAX_LATTICE
    ):
        highest -= 1
    if degree is None:
        return list(range(min(highest, AUTO_UP_TO["lattice"]), -1, -1))
    if as_integer(degree, "degree", 0) > highest:
        raise InputError(
            f"On these cells compress() takes a degree of at most {highest}, and not {degree}. "
            "Leave it out to get the one that is narrowest."
        )
    return [int(degree)]


def _root(partition: Partition) -> Array:
    """The mesh's bounds, widened where a shell is flat along an axis."""
    low, high = partition.bounds
    zone = partition.tables.description.flatness
    is_flat = high - low < min(SHARED_PLANE_ZONES * zone, (high - low).max())
    margins = np.where(is_flat, (high - low).max(), 2 * zone)
    return np.array([low - margins, high + margins])


def _attempt(task: Task, tolerance: float) -> tuple[tuple[OneChannel, float] | None, float]:
    """The result, or else None and a tolerance that may gain."""
    goal = FITTED_SHARE * tolerance
    jump = float(task.samples.jumps.max())
    if jump > goal:
        return None, 2 * jump

    grown: list[Tree] = []
    hint = np.inf
    least_reached = np.inf
    for degree in task.degrees:
        tree = Tree(task, degree, goal)
        tree.add(fitted(task.root[0], task.root[1], task.samples, degree, task.units))
        if tree.grow(int(LOWER_DEGREE_SHARE * grown[0].width) + 1 if grown else task.widest):
            grown.insert(0, tree)
            continue
        hint = min(hint, tree.error_at(task.quick_width))
        reached = tree.error_at(max(TELLING_SHARE * task.widest, task.quick_width))
        # Once a lower degree does worse, the still lower ones do too.
        if grown or reached > least_reached:
            break
        least_reached = reached

    for tree in grown:
        result = _proved(tree, tolerance)
        if result is not None:
            return result, tolerance
    return None, hint if hint < np.inf else tolerance


def _proved(tree: Tree, tolerance: float) -> tuple[OneChannel, float] | None:
    """Prove each box, and fit those that fail again, with the points at which they did."""
    task = tree.task
    zone = task.evaluator.piecewise.description.flatness
    errors: dict[Box, float] = {}
    for _ in range(PROOF_ROUNDS):
        boxes = [box for _, _, box in tree.heap]
        unproved = [box for box in boxes if box not in errors]
        neurons = neurons_of(unproved)
        running = running_error(neurons, task.root, zone)
        # More boxes would only add to the rounding.
        if task.units.errors(running).max() > tolerance / 2:
            return None
        verdict = Proof(task.evaluator, task.units, neurons, running, tolerance).verdict(task.done)
        errors.update(zip(unproved, verdict.errors.tolist(), strict=True))
        error = max(errors[box] for box in boxes)
        if error <= tolerance:
            is_complex = task.evaluator.piecewise.is_complex
            return perceptron_of(neurons_of(boxes), task.root, task.units.sizes, is_complex), error

        tree.heap = []
        places = {box: place for place, box in enumerate(unproved)}
        for box in boxes:
            if errors[box] <= tolerance:
                tree.add(box)
                continue
            new = verdict.samples.take(verdict.owners == places[box])
            # If no new point is too far off, another fit would fail in the same way.
            is_unprovable = errors_at(box, new, task.units).max(initial=0) <= tree.goal
            caution = np.inf if is_unprovable else box.caution * CAUTION
            again = replace(box, samples=box.samples.joined(new), caution=caution)
            tree.add(again if is_unprovable else levelled(again, task.units, tree.goal / caution))
        if not tree.grow(task.widest):
            return None
    return None


def _refusal(task: Task, tolerance: float, hint: float) -> InputError:
    """It names a tolerance that has been tried, and gains."""
    jump = float(task.samples.jumps.max())
    if jump > FITTED_SHARE * tolerance:
        place = task.samples.x[task.samples.jumps.argmax()].tolist()
        fault = (
            f"The function jumps by {2 * jump:.2g} of its largest value at {place}, and boxes do "
            f"not follow a jump. So no perceptron of this kind comes within {tolerance:g}."
        )
    else:
        rival = "mlp()" if task.evaluator.piecewise.description.has_layers else "the limit"
        fault = (
            f"Within {tolerance:g}, compress() finds no perceptron that is narrower than {rival}, "
            f"which has {task.widest:,} neurons in its second layer."
        )
    larger = tolerance
    while larger < 2:
        larger = _rounded_up(max(hint, 2 * larger))
        result, hint = _attempt(task, larger)
        if result is not None:
            return InputError(
                f"{fault} A tolerance of {larger:g} gains, with {len(result[0].b2):,}."
            )
    return InputError(f"{fault} No other tolerance gains either. Use net(x), or its exports.")


def _rounded_up(number: float) -> float:
    """To one digit, as a user would type it."""
    exponent = floor(log10(number))
    return float(f"{ceil(number / 10.0**exponent)}e{exponent}")
