"""Every tolerance, with its derivation.

A point is "on" a plane when it is within the dead zone's half-width `tol`. For a mesh vertex to be
on all its planes, three errors must fit in `tol` together: the plane's fit (FIT), the vertex's
move when doubled nodes are welded (WELD), and the rounding of the point and of `w·x + b`, which
takes a few ulps of the 10 that remain.
"""

import numpy as np

from dolfinx_mlp.arrays import Array
from dolfinx_mlp.limits import MAX_COORDINATE

EPS = float(np.finfo(np.float64).eps)
SINGLE_ROUNDING = 2.0**-24

# The dead zone, and shares of it.
DEAD_ZONE_ULPS = 32
# Coordinates stored in float32 are still computed with in float64, so only they are rounded.
FLOAT32_DEAD_ZONE_ULPS = 4
FIT = 10 / 32
WELD = 12 / 32
# Two cells' dead zones meet at twice their width.
CONTACT = 2
# An edge that only grazes a cell crosses it too. This share is 4 ulps, the rounding of the test.
GRAZING = 1 / 8
# Misses closer than this share of a dead zone are a tie: it is far below their rounding.
TIE = 2.0**-16
# Boxes reach this many dead zones beyond their cells, past any point that a gate accepts.
BOX_PADDING = 4
# Half of a ReLU network's band must hold a plane's misfit and rounding.
THINNEST_BAND = 2
# Merging may widen a facet's dead zone, as a share of its cell's height, to this many times the
# widest share already on the plane. Past that, far and large cells would blur near and small ones.
WIDENING = 16
# Facets are binned by normal and offset. The first bins are far wider than rounding, so that equal
# planes rarely straddle an edge, and the last are 256 ulps wide.
FIRST_BINS = (2.0**-18, 2.0**-6)
BINS_PER_BLUR = 2.0**10
BIN_REFINEMENT = 2**7
LAST_BIN = 2.0**-44

# Geometry.
# Mesh generators place the nodes of straight edges to about this share of the cell's size.
STRAIGHTNESS = 1e-12
# A box this close to a parallelepiped, as a share of its shortest edge, is taken for one. That
# changes a value by about as much.
PARALLELISM = 1e-13
# Its dead zone is then at least this many times the gap, which must fit in FIT beside the rounding.
ZONES_PER_GAP = 8
# Newton's method converges quadratically, so after a step this short only rounding is left.
NEWTON_STEP = 2e-8
# It also stops at a residual of this share of the dead zone, two ulps, as at a singular corner.
NEWTON_RESIDUAL = 1 / 16
# Its iterates stay within this share of the cell's size from it. With a fixed number of steps they
# stay closer, away from any second root.
NEWTON_MARGIN = 0.5
FIXED_NEWTON_MARGIN = 0.02
# An export's steps leave this share of a dead zone. The rest is for the rounding of the map.
PROVED_RESIDUAL = 1 / 4
# The axes of a piece are turned if unit vectors along its edges span less than this volume.
SKEW_AXES = 0.1
# A damped step solves the normal equations, whose entries are of order one and round by this much.
LEAST_DAMPING = 16 * EPS
# A point is on the face whose vertices have more than this weight in it, or on a larger one.
VERTEX_WEIGHT = 1e-3
# Below this a determinant, in units of its cell's size, counts as zero. Its reciprocal's square
# still fits float32.
SINGULAR = 1e-18
# A facet has collapsed if the Jacobian's size there is this share of that at the cell's centre.
COLLAPSED = 1e-6
# Summing a map's monomials rounds it by at most this share of the sum of their sizes.
MAP_ROUNDING = 4 * EPS
# A walk across the tangent planes of mapped cells need only end near the right cell.
ROUGH_WALK = 1e-4
# In units of the bounding box; a smaller set of star points is below what the solver resolves.
SMALLEST_KERNEL = 1e-9
# Facets that face a point from this share of the box away form no notch sharp enough to touch.
CLEARLY_FACING = 0.05
# For each axis, a side's test rounds a difference, a product and a sum, and the normal had five.
SIDE_ROUNDING = 8 * EPS
# A point of a face, or a coordinate in a grid, is the result of about four operations.
POINT_ROUNDING = 4 * EPS
# No point of a curved facet is nearer than the one found by more than this share of the facet's
# largest coordinate. Each of two points that are compared has its POINT_ROUNDING, and so has each
# of the two control points whose difference bounds the facet.
NEAREST_ROUNDING = 4 * POINT_ROUNDING
# A rank in `mesh.hulls` has a term for each axis, which is up to 3 times the tree's radius. Two are
# compared, and each has the POINT_ROUNDING of a box's end, of its direction and of the point.
RANK_ROUNDING = 18 * POINT_ROUNDING
# To tell its cell, a point moves this share of the way to the centre. Its square is rounding.
NUDGE = 2.0**-28
# It moves at least this many dead zones, but no further than the next share.
NUDGE_ZONES = 64
LARGEST_NUDGE = 0.01
# A point on a crack is this many dead zones inside its own cell, beyond the other face's zone.
OWN_SIDE_ZONES = 4
# Facets cover each other if a flux through them cancels to this share. A sum over a million facets
# rounds by less, and a facet that is a millionth of them all is still noticed.
CLOSED_CONTACT = 1e-10
# A point beside the mesh may move this share, and still stays well within its cell.
FARTHEST_NUDGE = 0.5
# A plane that facets share rarely has a dead zone this many times that of the nearest of them.
SHARED_PLANE_ZONES = 4096
# A walk this close to a cell, as a share of its heights, that does not end is circling a face.
CIRCLING = 1e-3
# A bound on a distance is widened by this share, which is far above its rounding and costs nothing.
BOUND_MARGIN = 0.01
# A point of a coarser type is rounded once, and may be a midpoint that was computed in that type.
# So this many of its roundings, times its distance from the origin, may lie between it and a mesh.
POINT_ROUNDINGS = 2
# An export stores this number, and what remains of it tells how the others have been rounded.
WITNESS_IN_SINGLE = 1 + 2.0**-20
WITNESS = WITNESS_IN_SINGLE + 2.0**-40

# Cuts. A bulge is how far a facet lies off a straight one, in heights of its cell.
# Rounding stays below this bulge in any cell whose coordinates resolve it to seven digits.
FLAT_FACET = 1e-7
# Cells are divided until their bulge is this small, where that is cheap.
WANTED_BULGE = 1e-3
# A cell's polynomial is continued at most this far beyond it, where it has hardly grown.
LARGEST_BULGE = 1 / 8
# The pieces of a cell sum to it within this share, which covers the PARALLELISM of each facet.
CUT_ROUNDING = 1e-12
# The conjugate gradient method's own residual falls below rounding, and then only that is left.
SOLVED = 1e-15

# Bounds.
# By default a bound is this near to an extremum, which is more digits than a solution has.
EXTREMUM_TOLERANCE = 1e-6
# The command `info` shows four digits of a range.
RANGE_TOLERANCE = 1e-4
# A step of de Casteljau's algorithm rounds a difference, a product and a sum.
HALVING_ROUNDING = 3 * EPS
# A central difference over this step loses about as much to rounding as to its own order.
DIFFERENCE_STEP = 1e-6
# The climb to a peak ends when a step gains no more than rounding.
CLIMBED = EPS
# A gate's input stays below 2⁻⁵³ within 128 times the mesh's size, so adding it to one gives one.
GATE_SCALE = 2.0**-60
# A piece is cut this share of a box outside it. A fit's error grows by under 1 % over so little.
BOX_MARGIN = 5e-5
# The normal equations of a box keep three digits with this ridge, which moves a fit by as little.
RIDGE = 1e-13
# No sample's weight falls by more than this in one of Lawson's steps, so it can come back.
LAWSON_FLOOR = 1e-3

# Layers.
# The localizer's ceiling over the forms' largest vertex value; see `widest_dead_zone`.
HEADROOM = 1.25
# A plane's gate is within 1 + FIT zones of its facet, and with rounding 3/2. Gates at an angle θ
# then cross within 3 / θ zones of their face, and 1 / θ is at most the aspect ratio. A guard is
# this many times that ratio wider than the zone, and a vertex's in 3D than its edges'.
GUARD_WIDTH = 4
# A guard's corners are √3 half-widths away, and two guards must not meet across a cell.
WIDEST_GUARD = 1 / 8
# The paper's ε in `narrow`, as a share of the largest value: both parts stay positive in the zone.
LIFT = 0.25

# Values.
# Numbers this small are near underflow, and have no digits to compare.
UNDERFLOW = 1e-290
# The step's square is lost beside one, so a complex step gives a derivative to rounding.
COMPLEX_STEP = 2.0**-100
# Basix's tables are this close to zeros and ones where they should be those.
TABULATION = 16 * EPS
# Entries of a map from DOFs this small beside their row's largest are such zeros.
NEGLIGIBLE = 4 * EPS
# By default FFCx snaps table entries within 1e-6 of -1, 0 or 1, and merges tables that close.
FFCX_TABLES = 1e-15
# Points fix a polynomial if no singular value of its basis there is below this share of the
# largest. Quadrature rules either miss by rounding alone, or clear it by far.
DETERMINED = 1e-7
# Basix and DOLFINx's compiled code agree to this share of a value's terms, at any degree.
DOF_ROUNDING = 1e-9
# However coarse a mesh's coordinates are, a map from DOFs that misses by this share is wrong.
LARGEST_DOF_ROUNDING = 0.1
# The user's own arithmetic may round this much before skeleton data stop counting as polynomial.
DATA_ROUNDING = 1e-12
# A symmetric tensor's mirrored entries may be rounded apart, in float32 by about eight ulps.
ASYMMETRY = 1e-6
# What the automatic basis promises, and what DOLFINx's float32 leaves, by the bytes of a number.
VERIFIED = {8: 1e-10, 4: 1e-4}
# Each sample sums some rounded terms, and the network interpolates between such samples.
TERM_ROUNDINGS = 16
# A stated error comes from samples. Beside a kink, other points may be this many times further off.
STATED_ERRORS = 3
# Moving a point by a share of its cell changes a value by at most this many times that share.
SENSITIVITY = 100
# Each step of a summed time rounds it by up to half an ulp. This share covers 100,000 steps at
# worst, and some millions as they usually round. In float32 it covers about a hundred.
TIME_ROUNDING = 2e-11
SINGLE_TIME_ROUNDING = 2e-6
# But a time that is this share of a step away from a saved one is another.
STEP_SHARE = 0.01
# A product or a short sum rounds by at most this many ulps. Where steps are hardly larger, a time
# must also lie within the next share of a step, so that it is plainly nearest to one snapshot.
FEW_ULPS = 4
FEW_ULPS_SHARE = 0.25
# A thousand steps from one snapshot to the next round a sum by at most this many ulps.
ULPS_BETWEEN_SAVES = 500
# A sum that has rounded nearly always needs more digits than this, by the bytes of a number.
TYPED_DIGITS = {8: 13, 4: 5}
# Two cells' values at one point are one if they differ by this share of the largest. A basis of
# degree 20 rounds by less.
CONTINUITY = 1e-11
# In a picture, values closer than this share of the largest one differ by rounding alone.
INVISIBLE = 1e-10
# Along a line, a facet is found to this share of the length. Across so little, a value that
# changes by the next share of the largest has jumped.
CROSSING_WIDTH = 1e-11
VISIBLE_JUMP = 1e-5
# A hair off each pixel's centre, or whole rows of them would lie on a structured mesh's facets.
PIXEL_OFFSET = 1e-4


def dead_zone(magnitude: Array, single_precision: bool = False) -> Array:
    """The half-width of the dead zone where coordinates are as large as `magnitude`."""
    ulps = FLOAT32_DEAD_ZONE_ULPS * 2**29 if single_precision else DEAD_ZONE_ULPS
    return ulps * np.spacing(np.maximum(magnitude, 1 / MAX_COORDINATE))


def sum_rounding(operations: int) -> float:
    """The share of its terms' sizes by which a sum of products is rounded, in any order.

    Each operation rounds by half of EPS, and the other half covers their compounding.
    """
    return (operations + 1) * EPS


def touching_depth(heights: Array, zones: Array) -> Array:
    """How deep, in dead zones, an edge may enter an embedded cell from one of its vertices.

    At an angle θ it leaves the cell's plane after 1 / θ zones. The geometric mean of a zone and a
    height parts the angles that rounding can make from those that a mesh has.
    """
    return np.sqrt(heights / zones)


def widest_dead_zone(facet_count: int) -> float:
    """The largest share of a cell's height that a dead zone may take.

    Moving all facets out by this share raises a form by under a quarter of its largest vertex
    value, which is the HEADROOM that the localizer leaves.
    """
    return 1 / (8 * facet_count)


def hull_margin(zones: Array, growth: float) -> Array:
    """How far a point may be from a hull and yet count as in it, in units of the cell's size.

    Within half of a dead zone, Newton's method accepts the point. The control points are rounded
    too, and finding them from the nodes makes that `growth` times larger.
    """
    return zones / 2 + EPS * growth


def concavity_rounding(roundings: Array, away: Array, degree: int) -> Array:
    """What a patch's `roundings` `(n,)` make of the second derivatives of a squared distance.

    They move its Bernstein coefficients by their product with the distance `away` `(n, d)`, and a
    second derivative is a difference of those times about the square of the `degree`.
    """
    return degree**2 * roundings * np.abs(away).max(axis=1)


# A point this far beside a unit cell is past its dead zone, and still takes the closest searches.
JUST_OUTSIDE = 1e-9
