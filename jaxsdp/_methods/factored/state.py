"""What the factored method keeps from one turn of the outer loop to the next."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._cones import Frames
from jaxsdp._core.steps import Control, Point
from jaxsdp._data.residual import Variables
from jaxsdp._methods.factored.embedding import Iterate


class Phase(enum.IntEnum):
    """The kind of the next turn. `phases.py` says when each begins."""

    WARM_ENTRY = 0  # The turn measures the caller's warm start.
    ENTRY = 1  # It measures the point that the next steps will start from.
    INTERIOR = 2  # It takes a predictor–corrector step.
    RESTORATION = 3  # It takes such a step in the self-dual embedding.
    FINISH = 4  # It takes a full Newton step between lifted points.

    @property
    def code(self) -> Array:
        return jnp.int32(self.value)


def is_entering(phase: Array) -> Array:
    return phase <= Phase.ENTRY.value


class Candidate(NamedTuple):
    """A point that has been proposed, and is yet to be measured."""

    iterate: Iterate
    is_embedded: Array
    is_lifted: Array  # It is to be replaced by its lift.
    last_residual: Array  # This is that of the lifted point before it, or infinite.
    proximal_share: Array  # It multiplies the finish's proximal τ.
    shift: Array  # This is the diagonal shift for the next factor.
    is_live: Array  # A member of a batch that has ended need not be measured.


class Detail(NamedTuple):
    """What measuring a point has found, besides what the outer loop reads."""

    kappa: Array
    t: Array
    frames: Frames
    proximal: Array  # This is the proximal term on y that goes with the frames.
    proximal_share: Array
    is_lifted: Array


class Schedule(NamedTuple):
    """The phase, and what the transitions between phases must remember."""

    phase: Array
    phase_after_entry: Array  # It is INTERIOR or RESTORATION.
    entry_point: Variables  # It is a start, or the point to which a failed finish returns.
    began_warm: Array  # Then a cold start is still in reserve.
    is_last_try: Array
    finish_steps: Array  # The present finish has taken so many.
    finish_below: (
        Array  # The next finish begins at this scaled error. Zero means that none is left.
    )
    shift: Array
    uses_qr: Array  # A dense Schur matrix is then factored by QR.


def iterate_of(point: Point) -> Iterate:
    return Iterate(point.Z, point.detail.kappa, point.detail.t)


def tau_of(point: Point) -> Array:
    """Return the last part of h, which is τ, and in the embedding t·τ."""
    return point.h[3]


def rescheduled(control: Control, **changes: Any) -> Control:
    """Change some fields of the control's schedule."""
    return control._replace(detail=control.detail._replace(**changes))


def restarted(control: Control, **changes: Any) -> Control:
    """Change the schedule, and go on with full steps and an empty filter."""
    control = control._replace(
        radius=jnp.ones_like(control.radius), restarted=jnp.array(True), gave_up=jnp.array(False)
    )
    return rescheduled(control, **changes)
