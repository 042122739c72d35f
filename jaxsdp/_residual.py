"""`residual` evaluates the smoothed optimality conditions H_τ on the caller's data."""

from jax import Array

from jaxsdp._backend.compile import call
from jaxsdp._data import checks
from jaxsdp._data.blocks import as_blocks
from jaxsdp._data.checks import Given
from jaxsdp._data.residual import H, Residual, Variables, pack
from jaxsdp._data.structure import Geometry, Values, with_dense_cost
from jaxsdp._problem import Problem, require_problem


def residual(problem: Problem, tau: Given, X: Given, y: Given, S: Given) -> Residual:
    """Evaluate H_τ, the residual of a problem's smoothed optimality conditions, at a point.

    At τ = 0 the last three parts of the result vanish exactly at an optimal point. For τ > 0 they
    vanish at the feasible point with XS = τ²I, and JAX can differentiate them to any order.

    Args:
        problem: A `Problem`.
        tau: The smoothing τ, a number.
        X: The primal point, in the form of `problem.C`. Only its symmetric part counts.
        y: The multipliers of the constraints, a vector like `problem.b`.
        S: The dual slack, in the form of `problem.C`. Only its symmetric part counts.

    Returns:
        A named tuple. Its field `tau` is τ, `primal` is A(X) − b, `dual` is A*(y) + S − C − Q∘X,
        and `complementarity` is X + S − √(X² + S² + 2τ²I). Here A*(y) is Σ y_i A_i, and ∘
        multiplies entry by entry.

    Raises:
        InputError: If an argument has the wrong shape, or a known value is not finite.
    """
    structure, values = with_dense_cost(*require_problem(problem))
    blocks = structure.blocks
    is_single = structure.is_single
    tau = checks.join("tau", [checks.real_array("tau", tau, ()).reshape(1)], values.b.dtype)
    X = checks.join("X", checks.flatten("X", X, blocks, is_single), values.C.dtype)
    y = checks.join("y", [checks.real_array("y", y, (structure.m,))], values.b.dtype)
    S = checks.join("S", checks.flatten("S", S, blocks, is_single), values.C.dtype)
    flat = call(_in_callers_order, (), structure.geometry, values, tau, Variables(X, y, S))
    return flat._replace(
        dual=as_blocks(blocks, is_single, flat.dual),
        complementarity=as_blocks(blocks, is_single, flat.complementarity),
    )


def _in_callers_order(geometry: Geometry, values: Values, tau: Array, Z: Variables) -> Residual:
    """Evaluate H_τ on flattened blocks. The solver orders and pads their entries its own way."""
    unpack = geometry.layout.unpack
    stored = Variables(geometry.stored(Z.X), Z.y, geometry.stored(Z.S))
    found = H(geometry.bind(values), tau[0], pack(geometry, stored))
    return found._replace(
        primal=found.primal[: len(Z.y)],  # A problem without constraints is given an empty one.
        dual=unpack(found.dual),
        complementarity=unpack(found.complementarity),
    )
