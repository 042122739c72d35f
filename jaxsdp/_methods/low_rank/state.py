"""The records that the low-rank method hands to the outer loop, and gets back from it."""

from typing import NamedTuple

from jax import Array

from jaxsdp._backend.tracing import PyTree
from jaxsdp._methods.low_rank.accuracy import Goal
from jaxsdp._methods.low_rank.quadratics import Quadratics


class Task(NamedTuple):
    """What stays the same during a solve."""

    data: Quadratics
    goal: Goal
    most_work: Array  # the nanoseconds that all attempts together may take
    is_valid: Array
    workspace: PyTree  # from `Steps.prepare`


class Iterate(NamedTuple):
    """A primal and dual point. Its X is RRᵀ, and its S is C − A*(y)."""

    R: Array
    y: Array
    violation: Array  # S + violation·I is known to be semidefinite
    anchors: Array | None = None  # from `Steps.anchors`, in an ending only


class Progress(NamedTuple):
    """The method's own part of the loop's `Control`."""

    work: Array  # the estimated nanoseconds so far
    is_entering: Array  # the starting point has yet to be measured


class Candidate(NamedTuple):
    """A proposed R, with the parameters that a step from there would use."""

    R: Array
    y: Array  # the multipliers of the merit, which lack the penalty's part
    sigma: Array  # the penalty
    last_residual: Array  # of the constraints, when y last moved
    radius: Array
    shift: Array  # that made the last sparse factor definite


class Escape(NamedTuple):
    """The move `direction`·`column`ᵀ of R, which leaves a saddle point by a spare column."""

    direction: Array  # zero if there is no such move
    column: Array


class Detail(NamedTuple):
    """The method's own part of the loop's `Point`."""

    parameters: Candidate  # without its R, which the point holds
    escape: Escape
    is_full: Array  # the point is a saddle point, and no column is spare
    stationary_error: Array  # the error without the spectrum of S


class Effort(NamedTuple):
    """The limits of one run of CG."""

    forcing: Array | float  # the share of the gradient that may be left
    limit: Array | int  # of products


class ModelStep(NamedTuple):
    """A step that nearly minimises the quadratic model within the trust region."""

    step: Array
    predicted: Array  # the decrease of the merit
    length: Array  # as a share of R's length
    products: Array
    shift: Array  # as in `Candidate`
