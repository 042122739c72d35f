"""Choose the cheapest way to factor the Schur matrix, from the pattern alone."""

import numpy as np

from jaxsdp._cones import Space
from jaxsdp._cones.metric import compact_length, needs_own_factor
from jaxsdp._operators import SparsePattern
from jaxsdp._schur.costs import CPU, Prices
from jaxsdp._schur.curvature import Curvature
from jaxsdp._schur.dense_offer import offer_dense
from jaxsdp._schur.diagonal_factor import offer_diagonal
from jaxsdp._schur.epigraph_factor import offer_epigraphs
from jaxsdp._schur.protocol import Offer
from jaxsdp._schur.sparse_factor import offer_sparse

# Eliminating variables first compiles for longer and rules out QR. So it must be this many times as
# fast as the dense factor, which in turn must take this many short steps.
_REDUCTION_GAIN = 2.0
_LEAST_REDUCED_STEPS = 2
# A sparse factor and its solves take a CPU at least so many nanoseconds for each entry of A, and
# its plan takes far more.
_SPARSE_ENTRY_COST = 50.0
_OWN_FACTOR_COPIES = 8  # of the matrix of a block whose Q needs a factor of its own


def best_offer(
    space: Space,
    pattern: SparsePattern | None,
    m: int,
    members: int,
    curvature: Curvature | None = None,
    prices: Prices = CPU,
) -> Offer:
    """Return the best offer for one member of a batch.

    Args:
        space: The cones.
        pattern: That of A, or None if A is dense.
        m: The order of the matrix.
        members: The size of the batch.
        curvature: The pattern of a Hessian that is added to the matrix.
        prices: Those of the device, for a single problem.
    """
    member_prices = prices.per_member(members)
    placement = None if curvature is None else curvature.placed(np.arange(m))
    best = offer_dense(space, pattern, m, placement, member_prices)
    if pattern is None:
        return _with_own_factors(best, space, prices)

    if best.cost > _LEAST_REDUCED_STEPS * member_prices.short_step:
        offers = [offer_epigraphs(space, pattern, curvature, member_prices)]
        if placement is not None:
            offers.append(offer_diagonal(space, pattern, placement, member_prices))
        reduced = min(filter(None, offers), key=lambda offer: offer.cost, default=best)
        if _REDUCTION_GAIN * reduced.cost < best.cost:
            best = reduced

    least_sparse_cost = _SPARSE_ENTRY_COST * prices.traffic * len(pattern.row)
    if best.held > member_prices.most_held:
        sparse = offer_sparse(space, pattern, np.inf, members, curvature, prices)
        if sparse is not None and sparse.held < best.held:
            best = sparse
    elif curvature is None or best.cost >= least_sparse_cost:
        best = offer_sparse(space, pattern, best.cost, members, curvature, prices) or best
    return _with_own_factors(best, space, prices)


def _with_own_factors(offer: Offer, space: Space, prices: Prices) -> Offer:
    """Add what the blocks cost whose metric needs a factor of its own, whichever way is taken."""
    for cone, form in zip(space.cones, space.quadratics, strict=True):
        if needs_own_factor(cone, form):
            length = compact_length(cone)
            offer = offer._replace(
                cost=offer.cost + 3 * cone.count * length**3 * prices.flop,
                held=offer.held + _OWN_FACTOR_COPIES * cone.count * length**2,
            )
    return offer
