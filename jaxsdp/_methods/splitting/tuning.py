"""The constants of the splitting method, with their reasons.

Residuals are those of the balanced point, whose two sides have a length near 1.
"""

# Switching and stopping.

# Newton steps take over below this residual.
NEWTON_BELOW = 3e-3
# Bursts run in float32 above this residual. They would stall not far below it.
FLOAT32_FLOOR = 1e-4
# This many steps without progress make a stall.
PATIENCE = 12
# It takes more near an optimum, where a change of the weights needs some steps to show.
NEAR_PATIENCE = 20

# Bursts of splitting steps.

# The first burst is short, because the balance of the two sides still changes.
FIRST_BURST = 4
# Each burst is half as long again as the last, up to this many steps. The limit makes sure that the
# weights and the status are still looked at.
LONGEST_BURST = 200
# Anderson mixing combines at most this many earlier steps.
MIXING_DEPTH = 20
# A burst ends early at this share of the residual, if Newton steps can go on from there.
BURST_GAIN = 0.7
# A burst that leaves more than this share of the residual shows that mixing does not help.
SETBACK = 0.8
# That holds only for a burst of more steps than this, in which the mixing's history has filled up.
SETBACK_BURST = 25
# Bursts without mixing go on while each leaves at most this share of a certificate's error.
DRIFT = 0.7

# Newton steps.

# The forcing term is the share of the residual that the linear solve may leave. It is the
# residual's root, within these bounds.
LEAST_FORCING = 3e-3
MOST_FORCING = 3e-2
# A step that can reach the tolerance aims at this share of it. Its forcing term is at most this.
LAST_FORCING = 0.3
# A step counts as able to reach it if that needs a forcing term at most this many times smaller.
LAST_STEP_REACH = 4
# The linear solve takes at most this many products.
NEWTON_PRODUCTS = 100
# Each costs this share of a splitting step, since it needs no decomposition.
NEWTON_PRODUCT_COST = 0.4
# A Newton step that leaves more than this share of the residual is followed by a burst.
NEWTON_GAIN = 0.9
# The radius is halved below the first ratio of actual to predicted decrease, and doubled above the
# second.
POOR_RATIO = 0.25
GOOD_RATIO = 0.5
# After a rejection, the radius is this many times less than the rejected step.
REJECTION_SHRINK = 4
# The radius is at least this many residuals. Splitting steps make shorter moves more cheaply.
LEAST_RADIUS = 10
# The Jacobian's τ is at least this many residuals, to round off the kinks that a step would cross.
SLOPE_SMOOTHING = 0.1

# The weights of the two sides.

# A side may be zero at the optimum, so a weight is at most this many times its unit. It also
# changes by no more than this factor at once.
MAX_WEIGHT = 100.0
# Below this length, what is left of C is zero but for the error of the projection.
LEAST_COST = 1e-5
# The side of higher rank gets more weight, by this power of the ratio of the ranks. The best power
# is 1 for max-cut, and 0 for theta problems.
RANK_POWER = 0.3

# The bias, a further factor on the ratio of the primal weight to the dual one.

# Bursts are fastest at this ratio of the primal residual to the dual one. Each burst moves the bias
# halfway there.
BEST_RATIO = 0.75
# One burst counts as missing that ratio by at most this factor, which damps noise.
MOST_EXCESS = 2.0
# Where one residual dominates and stays level, the point moves slowly along a face, and more weight
# on that side speeds it up. This applies below the following error. At a larger one the sides still
# grow, and the weights already follow them.
NEAR = 2e-3
# A residual dominates at this many times the other.
DOMINANCE = 10
# It counts as level after this many steps without progress.
LEVEL_STEPS = 2
# The bias then changes by this factor in each step.
BIAS_STEP = 3.0
# Past this bias, the other residual suffers.
MAX_BIAS = 30.0

# The polynomial that stands in for the inverse in a projection.

# Lanczos takes this many steps to estimate the ends of the spectrum.
LANCZOS_STEPS = 30
# It underestimates the top, where the polynomial must not overshoot. So that end is raised by this.
HIGH_MARGIN = 1.03
# Eigenvalues further below the top than this are cheaper to leave to the outer iteration.
MAX_CONDITION = 1000.0
# A degree of 1.2·√condition leaves an error of a fifth.
DEGREE_PER_ROOT = 1.2
# The origin of y is computed once, with this many times the degree, which leaves a millionth.
ORIGIN_DEGREES = 6

# Krylov solvers.

# Past this many entries, remembered directions cost more than the products that they save.
MEMORY_ENTRIES = 3 * 2**20
# The number of remembered directions stays within these bounds.
LEAST_DEPTH = 10
MOST_DEPTH = 60

# The linear solves of derivatives.

# The weight that balances S against X stays within these bounds.
LEAST_BALANCE = 1e-3
MOST_BALANCE = 1e3
# The forcing term is ε to this power, or the point's own residual if that is more.
TANGENT_POWER = 0.65
# This many products bound the time where no derivative exists.
TANGENT_PRODUCTS = 3000
# A rough solve has to gain one digit, and may take as many products as a Newton step.
ROUGH_FORCING = 0.1
ROUGH_PRODUCTS = NEWTON_PRODUCTS

# A trial on a budget.

# The rate of progress is measured from a mark. A new mark is set whenever the work has grown by
# this factor, and the one before the newest is used.
MARK_GROWTH = 1.5
# The rate usually rises by this factor once Newton steps take over.
NEWTON_SPEED_UP = 2.0
# A point with half its digits may move slowly along a face and then arrive at once. So it may spend
# this share of the budget whatever its rate.
NEAR_SHARE = 0.4
