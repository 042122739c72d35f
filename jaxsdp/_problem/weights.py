"""Convert the quadratic weights Q between the caller's blocks and a problem's values.

The values are one list. It has nothing, one number or all the entries for each block, as that
block's `Quadratic` form says.
"""

import jax.numpy as jnp
import numpy as np

from jaxsdp._backend.tracing import is_traced
from jaxsdp._cones import Quadratic
from jaxsdp._data import checks
from jaxsdp._data.checks import Given
from jaxsdp._data.layout import Block
from jaxsdp._data.structure import Structure
from jaxsdp._problem.listing import spans


def fit_weights(
    blocks: tuple[Block, ...], is_single: bool, least_forms: tuple[Quadratic, ...], Q: Given
) -> tuple[tuple[Quadratic, ...], list[Given]]:
    """Read the caller's Q.

    Returns:
        The form of each block, which is at least that in `least_forms`, and the values of those
        blocks that have any.
    """
    forms = []
    parts = []
    weights = checks.read_weights(Q, blocks, is_single)
    for block, least_form, weight in zip(blocks, least_forms, weights, strict=True):
        form = max(least_form, _form_of(weight))
        forms.append(form)
        if form != Quadratic.NONE:
            length = block.length if form == Quadratic.ARRAY else 1
            xp = jnp if is_traced(weight) else np
            parts.append(xp.broadcast_to(0.0 if weight is None else weight, (length,)))
    return tuple(forms), parts


def _form_of(weight: Given) -> Quadratic:
    if weight is None:
        return Quadratic.NONE
    return Quadratic.NUMBER if weight.ndim == 0 else Quadratic.ARRAY


def callers_weights(structure: Structure, values: Given) -> Given:
    """Return Q in the caller's form, with None for a block that has no quadratic term."""
    parts: list[Given] = []
    block_spans = spans(structure.weight_lengths)
    for block, form, span in zip(structure.blocks, structure.quadratics, block_spans, strict=True):
        if form == Quadratic.NONE:
            parts.append(None)
        else:
            shape = block.shape if form == Quadratic.ARRAY else ()
            parts.append(values[..., span].reshape(values.shape[:-1] + shape))
    return parts[0] if structure.is_single else tuple(parts)
