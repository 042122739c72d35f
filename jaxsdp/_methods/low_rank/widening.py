"""The start of the new columns, when R goes on from a saddle point with more of them.

Random columns lie mostly along large eigenvalues of S. The first steps would shrink them to nearly
nothing, and R would be back at its saddle point. So a polynomial filter first keeps only their
parts along the lowest eigenvectors, which are the directions that the narrow R lacked.
"""

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.krylov import chebyshev
from jaxsdp._backend.linalg import divide
from jaxsdp._methods.low_rank import tuning
from jaxsdp._methods.low_rank.quadratics import Quadratics


def aim_new_columns(data: Quadratics, R: Array, y: Array, old_width: int) -> Array:
    """Filter and scale the random columns of R, which are those past `old_width`."""
    old = R[:, :old_width]
    new = R[:, old_width:]
    slack = data.slack(y)
    diagonal, others = data.slack_sizes(y)
    inverse_sizes = divide(1.0, jnp.abs(diagonal) + others)[:, None]

    def product(V: Array) -> Array:
        """Multiply by S, with its rows scaled so that no eigenvalue is above 1."""
        return inverse_sizes * slack(V)

    # The residual of Chebyshev's iteration keeps only the parts below its interval.
    one = jnp.ones((), R.dtype)
    degree = jnp.int32(tuning.FILTER_DEGREE)
    new -= product(chebyshev(product, new, tuning.FILTER_CUTOFF * one, one, degree))

    # An eigenvector that lives on a few rows may have grown far beyond the others. So the scale
    # comes from a geometric mean over the rows, and no row's new part may exceed its old part.
    ratios = divide(jnp.abs(new).mean(1), jnp.abs(old).mean(1))
    usual_ratio = jnp.exp(jnp.log(jnp.where(ratios > 0, ratios, 1)).mean(where=ratios > 0))
    scale = jnp.fmin(tuning.WIDENED_COLUMN_SHARE / usual_ratio, divide(1.0, ratios))
    return jnp.hstack([old, scale[:, None] * new])
