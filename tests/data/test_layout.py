"""How the caller's blocks are arranged in stacks."""

import jax.numpy as jnp

from jaxsdp._cones import Quadratic
from jaxsdp._data.layout import Block, plan_layout


def test_blocks_are_padded_with_zeros_into_stacks_and_come_back_unchanged():
    blocks = Block("psd", 3), Block("nonneg", 2), Block("psd", 2), Block("soc", 1)
    layout = plan_layout(blocks, (Quadratic.NONE,) * 4)
    # The matrices share one stack, and the cone of one entry joins the nonnegative variables.
    assert [(cone.count, cone.size) for cone in layout.space.cones] == [(2, 3), (1, 3)]
    flat = jnp.arange(1.0, 17)
    packed = layout.pack(flat)
    assert packed.sum() == flat.sum()
    assert (layout.unpack(packed) == flat).all()
