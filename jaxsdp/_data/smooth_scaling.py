"""Choose the scaling of a problem with a smooth part.

Its Newton steps do not depend on the units. Its start, its floors and its certificates do.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxsdp._backend.linalg import divide, epsilon, norm
from jaxsdp._data.equilibration import equilibrate
from jaxsdp._data.scaling import Scaling, Units, no_scaling
from jaxsdp._data.smooth import SmoothForm, SmoothPart, SmoothValues
from jaxsdp._data.structure import Data, Geometry


def smooth_scaling(
    form: SmoothForm, geometry: Geometry, data: Data, values: SmoothValues
) -> Scaling:
    """Equilibrate the problem, with each curved row taken by its tangent at the start."""
    y = values.start
    if form.has_rows:
        unscaled = no_scaling(data, Units(data.b, data.C, data.b[0]))
        tangent = SmoothPart(form, values.closure, geometry, unscaled).linearised(data, y)[1]
        # A start outside the domain is reported later, and must not spoil the scaling before that.
        A = tangent.A.with_values(jnp.nan_to_num(tangent.A.values, posinf=0, neginf=0))
        data = replace(data, A=A, C=jnp.nan_to_num(tangent.C, posinf=0, neginf=0))
    scaling = equilibrate(data, np.False_, may_guess=False)

    # A row that is far smaller than the others is held to its own terms.
    usual = scaling.units.columns
    terms = data.slack_terms(y)
    floors = jnp.where(terms > 0, jnp.clip(terms, epsilon(y) ** 0.5 * usual, usual), usual)

    # A certificate rules out every y shorter than 1e9·‖C‖. But a bound that y = 0 meets, however
    # loose, cannot make a solution long. So only the share of ‖C‖ from the other rows counts.
    constants = data.C * scaling.columns / scaling.dual
    is_met_at_zero = (data.space.identity(y.dtype) > 0) & (constants > 0)
    pushing = jnp.where(is_met_at_zero, 0, constants)
    share = divide(norm(pushing), norm(constants))
    return scaling._replace(
        units=scaling.units._replace(columns=floors),
        shrunk_rows=scaling.shrunk_rows * jnp.where(share > 0, share, 1),
    )
