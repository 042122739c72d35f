"""A preconditioner that keeps only the diagonal of each large matrix block's barrier.

That suits a semidefinite constraint that is not active, beside kinks or bounds on the entries.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp._backend.indexing import indices
from jaxsdp._backend.tracing import pytree, static
from jaxsdp._cones import Metric, Metrics, Quadratic, Space
from jaxsdp._cones.jordan import Spectrum
from jaxsdp._cones.metric import make_metric
from jaxsdp._cones.nonneg import Nonnegative
from jaxsdp._operators import Operator, SparseOperator, SparsePattern
from jaxsdp._schur.choice import best_offer
from jaxsdp._schur.costs import Prices
from jaxsdp._schur.curvature import Curvature
from jaxsdp._schur.protocol import Factor, Factoring, Offer, Shift


@pytree
class EntrywiseFactoring:
    """Factors the problem in which the entries of those blocks are nonnegative variables."""

    space: Space = static()  # This and the pattern are those of that problem.
    pattern: SparsePattern
    inner: Factoring

    @property
    def borders_free(self) -> bool:
        return self.inner.borders_free

    @property
    def qr_is_costly(self) -> bool:
        return False

    def bind(self, A: Operator, space: Space) -> "EntrywiseFactoring":
        entrywise = SparseOperator(self.pattern, A.values)
        return replace(self, inner=self.inner.bind(entrywise, self.space))

    def factor(self, metrics: Metrics, least: Shift, uses_qr: Array | None) -> Factor:
        pairs = zip(metrics, self.space.cones, strict=True)
        kept = tuple(
            metric if metric.cone == cone else _diagonal(metric, least.relative)
            for metric, cone in pairs
        )
        return self.inner.factor(kept, least, None)


def _diagonal(metric: Metric, like: Array) -> Metric:
    """Return the metric of nonnegative variables that has the diagonal of this one."""
    sizes = metric.entry_sizes(like)
    if metric.cone.has_mirror:  # A value of A is shared between an entry and its mirror image.
        sizes *= (1 + jnp.eye(metric.cone.size, dtype=like.dtype)) / 2
    scaling = Spectrum(jnp.sqrt(sizes).reshape(1, -1), None)
    return make_metric(Nonnegative(1, sizes.size), scaling, Quadratic.NONE, None)


def offer_entrywise(
    space: Space, pattern: SparsePattern, curvature: Curvature, large: list[int], prices: Prices
) -> Offer:
    """Return the best offer for the problem whose `large` stacks are nonnegative entries."""
    cones = list(space.cones)
    mirror = np.array(pattern.mirror)
    place = np.asarray(pattern.place)
    for stack in large:
        span = space.spans[stack]
        cones[stack] = Nonnegative(1, span.stop - span.start)
        mirror = np.where((place >= span.start) & (place < span.stop), place, mirror)
    space = replace(space, cones=tuple(cones))
    pattern = replace(pattern, mirror=indices(mirror))
    offer = best_offer(space, pattern, pattern.shape[0], 1, curvature, prices)
    return offer._replace(build=lambda: EntrywiseFactoring(space, pattern, offer.build()))
