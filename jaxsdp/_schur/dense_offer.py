"""Choose the terms of a dense Schur matrix, and price its factor."""

from collections.abc import Iterable

from jaxsdp._cones import Space
from jaxsdp._operators import SparsePattern
from jaxsdp._schur.costs import CPU, Prices
from jaxsdp._schur.curvature import Placement
from jaxsdp._schur.dense_factor import DenseFactoring
from jaxsdp._schur.images import image_ways
from jaxsdp._schur.protocol import Offer
from jaxsdp._schur.term_plan import Way, ways_to_dense_matrix

_COPIES = 2  # the matrix, and half as much each for its factor and for making that
_PASSES = 3  # over the matrix: to form it, to factor it and to solve
_BORDER_COPIES = 3  # of the free variables' columns, and of what the terms hold


def offer_dense(
    space: Space,
    pattern: SparsePattern | None,
    m: int,
    placement: Placement | None = None,
    prices: Prices = CPU,
) -> Offer:
    """Offer a dense factor. `placement` says where a Hessian goes, if there is one."""
    ways = ways_to_dense_matrix(space, pattern, m, prices)
    by_images = {} if pattern is None else image_ways(space, pattern, m, ways, prices)
    fastest = list((ways | by_images).values())
    # QR needs the dense way for every stack. If images are faster, they serve until it is needed.
    accurate = list(ways.values()) if all(way.dense_size for way in ways.values()) else []
    usual = fastest if by_images or not accurate else []

    def build() -> DenseFactoring:
        return DenseFactoring(m, _terms_of(usual), _terms_of(accurate), placement)

    free = space.free.stop - space.free.start
    forming = sum(way.cost for way in fastest) + _PASSES * m * m * prices.array_pass
    border = prices.cholesky(free) + 2 * (m * m * free + m * free * free) * prices.cholesky_flop
    beside_matrix = m * free + free * free + sum(way.held for way in usual + accurate)
    return Offer(
        cost=forming + prices.cholesky(m) + border,
        held=_COPIES * m * m + _BORDER_COPIES * beside_matrix,
        build=build,
        dense_order=m,
    )


def _terms_of(ways: Iterable[Way]) -> tuple:
    return tuple(term for way in ways for term in way.build())
