"""What the factored method keeps of a smooth part, from one turn of the outer loop to the next."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp._backend.linalg import dot
from jaxsdp._backend.tracing import blank
from jaxsdp._cones import Frames
from jaxsdp._data.residual import Variables
from jaxsdp._data.smooth import SmoothPart
from jaxsdp._data.structure import Data
from jaxsdp._methods.dense.task import Task
from jaxsdp._methods.factored.embedding import Iterate
from jaxsdp._methods.factored.smooth import tuning
from jaxsdp._schur.curvature import Hessian


class KeptHessian(NamedTuple):
    """The Hessian that preconditions the steps, which may be from an earlier point."""

    hessian: Hessian
    age: Array  # It has served so many steps. One that served badly counts as old.
    diagonal: Array  # These are the sizes of its diagonal entries.
    gains: Array  # A Newton step on each variable alone would have gained this much there.
    is_escaping: Array  # A variable is leaving a pole, where a small decrement proves nothing.
    stretch: Array  # `matrix_free` hands this from one step to the next.

    @staticmethod
    def blank(smooth: SmoothPart, Z: Variables) -> "KeptHessian":
        placeholder = KeptHessian(
            hessian=blank(smooth.hessian, Z),
            age=jnp.int32(0),
            diagonal=Z.y,
            gains=Z.y,
            is_escaping=jnp.array(False),
            stretch=jnp.ones((), Z.y.dtype),
        )
        return placeholder.expired()

    def expired(self) -> "KeptHessian":
        """Make the next step renew the Hessian.

        Beside these infinities the new one seems to be escaping, so that first step is not trusted.
        """
        endless = jnp.full_like(self.diagonal, jnp.inf)
        return self._replace(age=jnp.int32(tuning.HESSIAN_LIFE), diagonal=endless, gains=-endless)


class StepRecord(NamedTuple):
    """What the step that led to a point knows about it."""

    decrement: Array  # This is the primal residual, squared in the norm of M⁻¹.
    is_trusted: Array  # The gap and the decrement bound the error, as they do near the path.
    diagonal: Array  # These are the sizes of the Hessian's diagonal entries.
    largest_terms: Array  # The objective's terms have been this large at some point so far.
    last_distance: Array  # The point before was this far from the last central point.
    least_mu: Array  # Round-off has been seen to stop the steps below this μ.
    reach: Array  # This share of the step stayed inside the cones.

    @staticmethod
    def at_entry(y: Array) -> "StepRecord":
        zero = jnp.zeros((), y.dtype)
        one = jnp.ones((), y.dtype)
        return StepRecord(
            decrement=zero,
            is_trusted=jnp.array(False),
            diagonal=jnp.zeros_like(y),
            largest_terms=zero,
            last_distance=one,
            least_mu=zero,
            reach=one,
        )


class Expansion(NamedTuple):
    """The smooth part to first order at a point."""

    value: Array
    data: Data  # This is the result of `changing_part`.
    size: Array  # This is the size of the objective's terms.
    last_mu: Array  # An answer of that size would have this μ.


class Candidate(NamedTuple):
    """A point that has been proposed, and is yet to be measured."""

    iterate: Iterate
    is_embedded: Array
    cold_share: Array  # It is positive for a start, whose X and S `interior_pair` has yet to make.
    record: StepRecord
    kept: KeptHessian


class Detail(NamedTuple):
    """What measuring a point has found, besides what the outer loop reads."""

    kappa: Array
    t: Array
    frames: Frames
    expansion: Expansion
    record: StepRecord


class Progress(NamedTuple):
    """What tells a stall from slow progress, since the last start."""

    idle: Array  # So many steps have passed without progress.
    least_value: Array  # This is the objective's record since the last progress of another kind.
    last_error: Array
    farthest: Array  # This is the largest size that each variable has had.
    least_mu: Array  # Round-off has been seen to stop the steps below this μ.

    @staticmethod
    def at_entry(y: Array) -> "Progress":
        endless = jnp.full((), jnp.inf, y.dtype)
        return Progress(
            idle=jnp.int32(0),
            least_value=endless,
            last_error=endless,
            farthest=jnp.zeros_like(y),
            least_mu=jnp.zeros((), y.dtype),
        )


class Schedule(NamedTuple):
    """The phase, and what the transitions between phases must remember."""

    phase: Array
    phase_after_entry: Array  # It is INTERIOR or RESTORATION.
    entry_point: Variables
    cold_share: Array  # The cold start has this share in the entry point, and a warm one the rest.
    began_warm: Array  # Then a cold start is still in reserve.
    has_restored: Array
    first_feasible: Array  # This is the first y that met the rows, or NaN.
    kept: KeptHessian
    progress: Progress


def smooth_part(task: Task) -> SmoothPart:
    assert task.smooth is not None
    return task.smooth


def in_phase(task: Task, is_embedded: Array) -> Task:
    """Drop the objective from the task during restoration."""
    weight = (~is_embedded).astype(task.goal.tol.dtype)
    return task._replace(smooth=replace(smooth_part(task), weight=weight))


def changing_part(task: Task, data: Data) -> Data:
    """Leave out C and A if they are the same at every point, so that the loop carries no copy."""
    if smooth_part(task).form.has_rows:
        return data
    return replace(data, C=None, A=None)  # type: ignore[arg-type]


def linearised(task: Task, changing: Data) -> Task:
    """Return the conic task that agrees with this one to first order, from its `changing_part`."""
    if changing.A is None:
        return task._replace(data=replace(task.data, b=changing.b))
    return task._replace(data=changing, workspace=task.workspace.bind(changing.A, changing.space))


def value_unit(task: Task) -> Array:
    """Return the caller's value of a scaled objective of 1."""
    return task.goal.scaling.primal * task.goal.scaling.dual


def hessian_diagonal(task: Task, hessian: Hessian) -> Array:
    """Return the sizes of a Hessian's diagonal entries."""
    return jnp.abs(smooth_part(task).form.curvature.diagonal(hessian, len(task.data.b)))


def gradient_terms(data: Data, X: Array) -> Array:
    """Return the size of the terms in each entry of the Lagrangian's gradient."""
    return jnp.abs(data.b) + data.A.absolute().apply(jnp.abs(X))


def objective_terms(data: Data, y: Array, diagonal: Array) -> Array:
    """Return the size of the objective's terms of first and second order."""
    return dot(jnp.abs(data.b) + diagonal * jnp.abs(y), jnp.abs(y))
