"""Choose a way to factor the Schur matrix."""

import numpy as np

from jaxsdp._cones import Space
from jaxsdp._cones.metric import compact_length, needs_own_factor
from jaxsdp._operators import SparsePattern
from jaxsdp._schur.costs import CPU, FLOP, Prices
from jaxsdp._schur.curvature import Curvature
from jaxsdp._schur.dense_offer import offer_dense
from jaxsdp._schur.diagonal_factor import offer_diagonal
from jaxsdp._schur.epigraph_factor import offer_epigraphs
from jaxsdp._schur.protocol import Offer
from jaxsdp._schur.sparse_factor import offer_sparse

_OWN_FACTOR_COPIES = 8
# Eliminating variables first compiles for longer and rules out QR, so it must gain this much of a large cost.
_REDUCTION_GAIN = 2.0
_LEAST_REDUCED_COST = 2e6  # nanoseconds
# A sparse factor and its solves cost at least so many nanoseconds for each entry of A, and its plan far more.
_SPARSE_ENTRY_COST = 50.0


def best_offer(
    space: Space,
    pattern: SparsePattern | None,
    m: int,
    members: int,
    curvature: Curvature | None = None,
    prices: Prices = CPU,
) -> Offer:
    """For one member of a batch of so many."""
    placement = curvature and curvature.placed(np.arange(m))
    best = offer_dense(space, pattern, m, placement)
    if pattern is not None:
        if best.cost > _LEAST_REDUCED_COST:
            offers = [offer_epigraphs(space, pattern, curvature)]
            if placement:
                offers.append(offer_diagonal(space, pattern, placement, prices))
            reduced = min(
                (offer for offer in offers if offer), key=lambda offer: offer.cost, default=best
            )
            best = reduced if _REDUCTION_GAIN * reduced.cost < best.cost else best
        if not (curvature and best.cost < _SPARSE_ENTRY_COST * len(pattern.row)):
            best = offer_sparse(space, pattern, best.cost, members, curvature) or best
    stacks = zip(space.cones, space.quadratics, strict=True)
    own = [
        (cone.count, compact_length(cone)) for cone, form in stacks if needs_own_factor(cone, form)
    ]
    return best._replace(
        cost=best.cost + sum(3 * count * length**3 * FLOP for count, length in own),
        held=best.held + sum(_OWN_FACTOR_COPIES * count * length**2 for count, length in own),
    )
