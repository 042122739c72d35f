"""Choose a preconditioner for a Schur matrix that is too large to factor."""

from jaxsdp._cones import Space
from jaxsdp._operators import SparsePattern
from jaxsdp._schur.costs import Prices
from jaxsdp._schur.curvature import Curvature
from jaxsdp._schur.eigenbasis import is_matrix_variable
from jaxsdp._schur.entrywise import offer_entrywise
from jaxsdp._schur.few_rows import offer_few_rows, other_rows
from jaxsdp._schur.protocol import Offer
from jaxsdp._schur.term_plan import stack_entries

# The barrier of a matrix block couples all variables that it holds. Up to so many, its dense factor
# costs no more than a few products.
_MOST_COUPLED = 500
# With the preconditioner of `eigenbasis`, each row outside the matrix takes a solve in every step.
# This many rows cost as much as CG itself.
_MOST_OTHER_ROWS = 500


def offer_preconditioner(
    space: Space, pattern: SparsePattern | None, m: int, curvature: Curvature, prices: Prices
) -> Offer:
    """Return the preconditioner that suits these constraints.

    `curvature` is the diagonal that stands in for the Hessian. A dense A has no pattern.
    """
    if pattern is None:
        return offer_few_rows(space, m, None, prices)
    stacks = stack_entries(space, pattern)
    large = [
        stack
        for stack, cone, entries in stacks
        if cone.is_matrix and entries.loads(cone).max() > _MOST_COUPLED
    ]
    is_alone = len(large) == 1 and other_rows(space, large[0]) <= _MOST_OTHER_ROWS
    if is_alone and is_matrix_variable(space, pattern, large[0]):
        return offer_few_rows(space, m, large[0], prices)
    return offer_entrywise(space, pattern, curvature, large, prices)
