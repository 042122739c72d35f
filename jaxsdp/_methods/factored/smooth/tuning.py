"""The tuning constants of the factored method with a smooth part, with their reasons.

ε is the round-off of the working precision. The predictor and the test for a stall take their
constants from `factored/tuning.py`.
"""

# The noise of a gradient, a Hessian's diagonal or an eigenvalue is this many ε of its terms.
ROUND_OFFS = 30.0

# --- The start

# A slack's eigenvalue counts as zero below ε to this power, beside a usual one.
INSIDE_POWER = 0.75
# Restoration has found a point to start from once each row holds to ε to this power.
FEASIBLE_POWER = 0.6

# --- The Hessian and the factor

# One Hessian preconditions at most so many steps.
HESSIAN_LIFE = 4
# A Hessian with a smaller dense block is renewed in every step, since that costs less than the CG
# iterations that an old one adds.
MANY_VARIABLES = 50
# More CG iterations than these call for a new Hessian.
FEW_PRODUCTS = 4
# So does a lower ratio of the line search than this, since the gradient has then missed its model.
SAME_CURVATURE_RATIO = 0.97
# Terms that cancel can leave a singular Hessian far more noise than `ROUND_OFFS`, and a step along
# that noise may go uphill. So far from the answer its diagonal grows by ε to this power, or 1e-11.
FAR_NOISE_POWER = 0.7
# A variable with no curvature at all may move by this many times its size.
LONGEST_FLAT_STEP = 1e3
# An equation that only its proximal weight holds gets a weight that is larger by ε to this power,
# or 1e11 in float64. That outweighs the condition of a chain of thousands of equations, and leaves
# the factor five digits.
PROXIMAL_GAIN_POWER = -0.7
# With a factor, CG may leave this share of the gradient's residual.
GRADIENT_FORCING = 1e-3

# --- The aim of a step

# The gap stays above this share of what the linear models have missed, or it would outrun them.
LAG_SHARE = 0.1
# To catch up with that share, μ may rise by this factor in one step.
MOST_RISE = 10.0
# A step of which the cones allow less than this share has removed next to nothing.
JAMMED_REACH = 0.1
# A centering step of which they allow less than this share has not made room.
STUCK_REACH = 0.5

# --- The line search

# A step whose gradient misses its model is shortened by this factor,
SHORTENING = 0.7
# and by one more power of it after each so many trials.
TRIALS_FOR_A_POWER = 3
# No step moves a variable by more than ε to this power of its size. Much further out, round-off
# may cancel a function's terms and make it look flat.
FARTHEST_POWER = -0.4

# --- The last central point

# Its gap is ε to this power of the objective's terms. There a slack's least eigenvalue still has
# two digits.
LAST_GAP_POWER = 0.85
# Its gap is at most this share of what the tolerance allows.
LAST_GAP_SHARE = 0.05
# One more step makes this distance from the central path negligible. It is in units of τ, and well
# above round-off.
NEAR_PATH = 0.1

# --- Progress

# A fall of the objective counts if it is more than this many ε of its value.
VALUE_ROUND_OFFS = 4.0
# A variable that grows by this factor in a step is still on its way to the center.
SPREADING = 1.2
# A step that leaves less than this share of the last error is not idle.
RECOVERY = 0.7
# The last μ rises by this factor in each idle step, so that one stall spans the range from
# round-off to the tolerance.
IDLE_MU_RISE = 10.0

# --- CG with no Hessian

# A step takes about so many products, for the planner's estimate of its time.
USUAL_PRODUCTS = 80
# CG may leave this relative error in the predictor, which only sets σ and a term of second order,
PREDICTOR_FORCING = 0.02
# this one in the corrector,
CORRECTOR_FORCING = 0.01
# and this one in the decrement, on which a status rests. CG finds the softest directions last.
DECREMENT_FORCING = 1e-3
# A derivative is solved to ε to this power, or 1e-7 in float64,
DERIVATIVE_POWER = 0.45
# and then corrected until its error is this share of that.
CORRECTION_GAIN = 0.1
# No solve is asked for more than ε to this power.
NOISE_POWER = 0.7
# The corrector may leave an error of this many τ, which the next step must remove. The error
# spreads over the cones, so the bound is multiplied by the fourth root of their degree.
OFF_PATH = 0.2
# CG's estimate of how far the preconditioner exceeds the matrix falls by this factor in each step,
# since the barrier takes over the soft directions as μ falls.
STRETCH_DECAY = 0.7

# --- The search for negative curvature

# It takes this many products, plus one for each variable that bends, up to a limit. So it costs
# about one more Hessian, and misses nothing in a small block.
FEWEST_SEARCH_STEPS = 30
MOST_SEARCH_STEPS = 200
# A Hessian may have a relative error of ε to this power, since its code may use series.
HESSIAN_NOISE_POWER = 0.35
# Terms that cancel leave a curvature of ε to this power, beside the objective's terms.
CURVATURE_FLOOR_POWER = 0.5
# The search ends at this many times the longest solution that a convex Hessian could have.
SEARCH_RADIUS = 1e3
# A direction may break the equations by ε to this power, which CG reaches in at most so many steps.
PROJECTION_POWER = 0.7
PROJECTION_STEPS = 500
