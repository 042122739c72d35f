"""Price the dense factor."""

from jaxsdp._cones import Space
from jaxsdp._operators import SparsePattern
from jaxsdp._schur.costs import CHOLESKY_FLOP, CPU, PASS, Prices
from jaxsdp._schur.curvature import Placement
from jaxsdp._schur.dense_factor import DenseFactoring
from jaxsdp._schur.images import image_ways
from jaxsdp._schur.protocol import Offer
from jaxsdp._schur.term_plan import ways_to_dense_matrix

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
    ways = ways_to_dense_matrix(space, pattern, m)
    free = space.free.stop - space.free.start
    quicker = {} if pattern is None else image_ways(space, pattern, m, ways)
    accurate = ways if all(way.dense_size for way in ways.values()) else {}

    forming = sum(way.cost for way in (ways | quicker).values())
    factoring = m**3 / 3 * CHOLESKY_FLOP
    used = *(ways | quicker).values(), *(accurate.values() if quicker else ())

    def build() -> DenseFactoring:
        parts = ways | quicker if quicker or not accurate else {}, accurate
        terms, framed = (
            tuple(term for way in part.values() for term in way.build()) for part in parts
        )
        return DenseFactoring(m, terms, framed, placement)

    border = m * m * free + m * free * free
    return Offer(
        forming + factoring + (free**3 / 3 + 2 * border) * CHOLESKY_FLOP + _PASSES * m * m * PASS,
        _COPIES * m * m + _BORDER_COPIES * (m * free + free * free + sum(way.held for way in used)),
        build,
        m,
    )
