"""The tuning constants of the factored method on a conic problem, with their reasons.

All sizes are in scaled units, in which ‖b‖ = ‖C‖ = 1. ε is the round-off of the working precision.
`smooth/tuning.py` has the constants that only a smooth part needs.
"""

# --- The start

# X = S = 2·I lies just outside the scaled data, and each further factor of ten costs two steps.
START = 2.0
# Linear semidefinite problems often have no interior, and then only a start that dominates the
# solution keeps the last digits. In float32 so large a start would itself cost too many digits.
FAR_STARTS = {"float64": 100.0, "float32": 4.0}
# With smoothing, the start is at least so many times its τ, so that μ falls towards the answer.
START_SMOOTHINGS = 10.0
# A warm start with a larger residual than this is no better than a cold one.
WORST_WARM_RESIDUAL = 0.1
# A warm start that Newton's method cannot use is moved inside the cones by this share of its
# residual.
WARM_PUSH = 0.01
# A point that has no frame is moved inside the cones by this distance, and by 2⁶ times more at
# each further try.
RETRY_PUSH = 1e-6
RETRY_PUSH_POWER = 6

# --- The factor

# The Schur matrix's least useful eigenvalue is about μ/‖S‖², and the proximal term on y is this
# share of it. Round-off moves y along dependent rows by ε over that term. With these shares that
# move stays near 1 down to the last μ of each precision.
PROXIMAL_SHARES = {"float64": 1e-6, "float32": 0.1}
# The diagonal shift falls by this factor in each step, as μ does.
SHIFT_DECAY = 10.0
# It rises by this factor after a solve that amplified round-off, so two rises span its range.
SHIFT_RISE = 3e3
# It is at most ε to this power, or 1e-10 in float64. CG cannot undo a larger shift.
LARGEST_SHIFT_POWER = 0.64
# More CG iterations than these show that the Cholesky factor has become poor, and QR takes over.
PRODUCTS_BEFORE_QR = 3
# Where QR costs about ten Cholesky factors, CG may first use half of its limit.
PRODUCTS_BEFORE_COSTLY_QR = 12

# --- CG

# CG runs this long only on ill-posed problems, where it gains a digit over 5 iterations.
CG_LIMIT = 25
# Without matrix blocks an iteration costs little beside the factor.
VECTOR_CG_LIMIT = 200
# A finish that needs more iterations than these is at a kink, where it fails anyway.
FINISH_CG_LIMIT = 5
# An interior step removes about nine tenths of the primal residual, so CG may leave a tenth.
CG_FORCING = 0.1
# The finish converges faster, so CG may leave less.
FINISH_CG_FORCING = 1e-3
# A solve has amplified round-off if it leaves this many times the residual that it was to remove.
AMPLIFICATION = 2.0
# The step is then shortened until it adds at most this many times as much again.
MOST_AMPLIFICATION = 3.0
# If CG needed no more iterations than these, the embedding's δ from the factor alone is accurate.
TRUSTED_PRODUCTS = 2

# --- The right side

# A step goes this share of the way to the boundary after a very short predictor step, and this
# share after a full one (Toh, Todd and Tütüncü, 1999).
SHORT_FRACTION = 0.9
FULL_FRACTION = 0.99
# X•S is kept above these shares of the residuals' part in the gap, and of the gap that the
# tolerance allows. Below them the frame loses digits, and the error gains none.
RESIDUAL_GAP_SHARE = 0.1
ALLOWED_GAP_SHARE = 0.02
# Where one side has no interior, the other may grow to this size. That leaves twelve digits to the
# residuals.
LARGEST_SIDE = 1e4
# From a far start y may grow by this factor, so that the primal residual's part in the gap stays
# below a tenth.
MOST_FAR_GROWTH = 10.0
# A large step spares four matrix products if the dual residual is only round-off. It counts as that
# if its norm is below this many ε of the point's, and
NORM_ROUND_OFFS = 4.0
# each entry is below this many ε of its own terms, plus
TERM_ROUND_OFFS = 8.0
# this many ε of the scaled data, or
DATA_ROUND_OFFS = 1000.0
# this share of the tolerance in the caller's units, whichever is less.
UNSEEN_SHARE = 0.01

# --- The finish

# The first finish begins at a scaled error of ε to this power, or 1.3e-6 in float64, from where two
# Newton steps reach round-off.
FIRST_FINISH_POWER = 3 / 8
# It never begins above this error, where the active set is seldom right.
LATEST_FINISH_ERROR = 3e-4
# A second finish begins at the tolerance, but not before the error has fallen by this factor.
SECOND_FINISH_GAIN = 0.03
# Later ones wait for this factor, since a failed finish costs as much as the steps that gain it.
LATER_FINISH_GAIN = 1e-3
# None begins below this share of the tolerance's square.
LAST_FINISH_SHARE = 0.01
# A finish fails after this many steps,
FINISH_STEPS = 8
# if its first step raises the residual by more than this factor,
FINISH_BLOW_UP = 10.0
# or if a later step leaves more than this share of the residual.
FINISH_RATE = 0.4
# Newton's method has converged once the residual is this many round-offs. A derivative in float32
# needs every digit.
SETTLED_ROUND_OFFS = {"float64": 100.0, "float32": 5.0}
# It has also converged once a step leaves more than this share of the residual,
NEWTON_RATE = 0.1
# while the residual is within ε to this power of round-offs.
SLOWED_ROUND_OFFS_POWER = -0.25
# After such a slow step, the finish's proximal τ falls by this factor.
PROXIMAL_DECAY = 0.15
# With smoothing, the finish begins after a full step that mostly centers, as this σ shows,
SMOOTHED_SIGMA = 0.5
# once τ is within this factor of the smoothing.
NEAR_SMOOTHING = 2.0

# --- Stalls

# So many steps without progress make a stall.
PATIENCE = 6
# Within this many tolerances a stall is due to round-off, which restoration cannot help,
CLOSE = 30.0
# and fewer idle steps show it.
CLOSE_PATIENCE = 3
# A solve that would end with an error above this share of √tol gets a last try. NEAR_OPTIMAL ends
# at √tol.
LAST_TRY_SHARE = 0.1
# The embedding's point keeps its size in exact arithmetic. At this size only round-off lowers h.
COLLAPSED_SIZE = 1e-4

# --- Derivatives

# A derivative is solved to ε to this power, or 3e-13 in float64,
TANGENT_POWER = 0.8
# or to this many times the point's own residual. Going further would enforce rows that are
# dependent at the solution, and only look independent at this point.
TANGENT_RESIDUALS = 30.0
# This limit bounds the time where no derivative exists.
TANGENT_STEPS = 18
# The derivative's Krylov solver remembers so many directions.
TANGENT_DEPTH = 6
