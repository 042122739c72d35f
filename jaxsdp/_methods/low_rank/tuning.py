"""The tuning constants of the low-rank method, with their reasons. ε is the machine precision."""

# --- The number of columns ---

# The rank of a cut on a random graph grows as m^0.4. At mean degree 8 it is about 0.8 of that
# power. On small graphs the given share of √m is enough, and is less.
RANK_POWER = 0.4
RANK_SHARE_OF_ROOT = 0.4
# A loose tolerance needs fewer columns. On a grid, this times tol^(-1/3) are enough.
GRID_COLUMNS = 1.5
# On a random graph, k columns leave S an eigenvalue near −1/k, so it needs this times 1/tol.
RANDOM_COLUMNS = 2.0
# A graph counts as random if this share of its rows lies at one distance from a row.
RANDOM_LEVEL_SHARE = 0.1
# Fewer columns would not fill a vector register.
LEAST_WIDTH = 8
# Below so many entries of R, more columns cost less than compiling again would.
FEW_ENTRIES = 20_000
# Each attempt has this many times the columns of the one before.
WIDENING = 2
# A solve holds about 13 copies of R, beside the point that it was widened from.
COPIES_OF_R = 16
# Up to this share of nonzeros, the zeros of a dense C are worth leaving out.
MOST_COST_DENSITY = 0.2
# A block that fits in such a band is better split into cliques, since CG moves one link at a time.
NARROW_BAND = 16

# --- New columns ---

# A warm start is likely near a solution, so its new random columns get this small share of the
# length of an old one.
NEW_COLUMN_SHARE = 0.03
# After a saddle point they get this larger share, since Newton's method leaves a saddle slowly.
WIDENED_COLUMN_SHARE = 0.3
# The filter that turns them towards the lowest eigenvectors of S costs less than one step. It
# shrinks about forty-fold the parts above the cutoff, which is a share of the largest eigenvalue.
FILTER_DEGREE = 40
FILTER_CUTOFF = 4e-3

# --- The quadratic model ---

# CG may leave this share of the gradient, and take so many products.
FORCING = 0.1
CG_LIMIT = 1000
# A step of more products than this is long, and gets a correction with the limits below. The way
# back into a valley is steep, so CG finds it in few products.
LONG_STEP = 30
CORRECTION_FORCING = 0.03
CORRECTION_LIMIT = 20
# The Hessian is singular along the rotations of R, so it is damped by this times the gradient's
# length over R's. Pinned constraints take more, since their model holds only for small turns.
PENALTY_DAMPING = 0.1
PINNED_DAMPING = 1.0
# C's diagonal mostly goes into y, but a row may have nothing else. It counts with this share.
COST_DIAGONAL_SHARE = 0.1
# A row that the cost hardly touches gets this share of the mean weight.
LEAST_WEIGHT = 1e-3

# --- The trust region. Radii are shares of R's length, and ratios are of actual to predicted gain.

FIRST_RADIUS = 0.3
# A longer step on pinned constraints would turn the rows by more than the model can describe.
MOST_PINNED_RADIUS = 1.0
# Above the good ratio the radius is at least a multiple of the step's length.
GOOD_RATIO = 0.6
RADIUS_GROWTH = 2
# Below the poor ratio it is that length divided by the shrinkage.
POOR_RATIO = 0.25
SHRINKAGE = 3
# Below the worst ratio the merit has clearly risen. The step is then divided by the shrinkage, up
# to so many times, which costs one product each where a new step would cost all of CG's.
WORST_RATIO = -1.0
MOST_SHORTENINGS = 3
# So many idle steps make a stall. The gradient may rise for many steps while the merit falls.
PATIENCE = 30
# The best point replaces the last one only at this share of its error, since most of an error is
# a loose bound on the spectrum, which a later proof lowers.
BEST_POINT_SHARE = 0.5

# --- The augmented Lagrangian ---

# y moves once the gradient is below this share of what the move adds to the gradient.
INNER_SHARE = 0.5
# σ rises unless the residual falls to this share from one move of y to the next.
WANTED_RATE = 0.4
# It rises by no more than this factor, since σ spoils the condition of the steps.
PENALTY_GROWTH = 2.0

# --- The return to pinned constraints ---

# This bounds Newton's steps. Nearly parallel rows double their angle in each.
MOST_RETRACTION_STEPS = 60
# Two rows count as orthogonal at a cosine of this times ε.
ORTHOGONAL_ROUND_OFFS = 20.0

# --- The error of a point, and the spectrum of S ---

# The shifts of a proof may use up this share of the tolerance.
SHIFT_SHARE = 0.5
# As the rows of R turn, the objective may change at first order by so many allowed gaps.
GRADIENT_SLACK = 10.0
# The spectrum is examined from this error down. Before, Gershgorin's bound costs less.
CHECK_BELOW = 1e-3
# A column that is this small beside a typical one is spare.
SPARE_SHARE = 0.02
# An eigenvalue this many times below what the gradient explains shows a saddle point.
SADDLE_FACTOR = 3.0
# The test by CG calls an indefinite matrix definite with about this chance.
WRONG_PROOF_CHANCE = 1e-5
# After so many iterations the test counts as failed.
MOST_PROOF_ITERATIONS = 50_000
# After a failed test or factorisation the shift grows by this, so that the last one is within
# this factor of the lowest eigenvalue.
SHIFT_GROWTH = 4.0

# --- The search for a certificate of infeasibility ---

SEARCH_STEPS = 100
SEARCH_CG_LIMIT = 200
# CG may leave this share of the gradient. It also scales the damping.
SEARCH_FORCING = 0.01
# SR may use up this share of the tolerance. The rest is for the directions that R misses.
SEARCH_SHARE = 0.1

# --- Derivatives ---

# The noise of the Jacobian is this many relative residuals of the point. It is at least a power of
# ε, and so small at most that a rough point still gets three digits.
NOISE_MULTIPLE = 3.0
LEAST_NOISE_POWER = 0.7
MOST_NOISE = 1e-3
# The probe's Newton step must reach the ill-conditioned part of the point's error.
PROBE_FORCING = 1e-3
# A derivative that is nearly zero is measured against this share of the change of the cost.
LEAST_RESPONSE = 0.01
# These bound the time where no derivative exists, for MINRES and for CG with a sparse factor.
MOST_MINRES_PRODUCTS = 20_000
MOST_TANGENT_PRODUCTS = 3000
# With a sparse factor, a derivative is damped by this times the gradient's length over R's.
TANGENT_DAMPING = 3.0

# --- The sparse factor. Its shifts are multiples of a row's weight. ---

# This power of ε is some hundred round-offs. It gives a singular matrix a factor, and lies below
# any true eigenvalue.
LEAST_SHIFT_POWER = 0.85
# This power of ε serves the start and derivatives. It is below the eigenvalues of a chain of
# 30,000 links, and keeps round-off from growing along the rotations of single components.
SMALL_SHIFT_POWER = 0.55
# Such a small shift grows fast, since a cost with a negative eigenvalue needs a shift near 1.
FAST_SHIFT_GROWTH = 30.0
# Past this shift only the free rows can be at fault.
MOST_SHIFT = 1e8
# The cold start takes so many inverse iterations. Its columns past the rank that the constraints
# demand get a share of the others' length.
START_ITERATIONS = 6
START_SPARE_SHARE = 0.1
# Each inverse iteration leaves at most 3/4 of the part with no negative curvature.
ESCAPE_ITERATIONS = 12
# Each inverse iteration for a null vector gains the ratio of the least shift to the next
# eigenvalue. A Rayleigh quotient of so many times ε then counts as zero.
NULL_ITERATIONS = 3
NULL_ROUND_OFFS = 10.0
# One component of the free rows may move along so many directions at no cost.
MOST_NULL_DIRECTIONS = 20

# --- Prices ---

# The kernels of one product take so many nanoseconds to start.
PRODUCT_OVERHEAD = 3e4
# An iteration of CG passes so often over R, and over the two rows of each entry of a constraint.
ROW_PASSES = 12
CONSTRAINT_PASSES = 8
# A factor is priced for so many columns, and its step for so many products.
USUAL_WIDTH = 8
USUAL_PRODUCTS = 30
# No factor is planned if this times √n rows lie at one distance from a row. A planar graph has a
# few times √n, and a random one n/3.
WIDEST_LEVEL = 20.0
# CG crosses so many links in the iterations that a step takes anyway.
LEAST_LEVELS = 20
# With a diagonal preconditioner a step needs so many products for each link across the graph.
PRODUCTS_PER_LINK = 2.0
# Free rows multiply those, since their lengths grow with the distance and magnify every turn.
FREE_ROW_FACTOR = 100.0
