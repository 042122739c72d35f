"""Measure a point on the problem as it was before a rewriting, in NumPy.

The residuals are A(X) − b and A*y + S − C − Q∘X.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxsdp._backend.compile import call
from jaxsdp._backend.tracing import Numeric, on_host
from jaxsdp._core.results import Answer, Request
from jaxsdp._data.judge import (
    Equations,
    Evidence,
    dimacs_errors,
    row_sizes,
    status_error,
    usual_size,
)
from jaxsdp._data.layout import Layout, transposed_places
from jaxsdp._data.residual import Variables
from jaxsdp._data.status import Status, demoted
from jaxsdp._data.structure import Structure, Values, list_entries, weight_places


def original_evidence(
    structure: Structure,
    values: Values,
    Z: Variables,
    support: np.ndarray | None = None,
    offset: Numeric | None = None,
) -> Evidence:
    """Return the point's residuals and gaps, with the sizes that the judge compares them to.

    Args:
        support: The sorted places outside which C, A and S are zero. Only these are read, which
            saves most of the work on a large sparse block. By default all places are read.
        offset: The constant in a model's objective.
    """
    places = np.arange(len(values.C)) if support is None else support
    mirror = np.searchsorted(places, transposed_places(structure.blocks, places, ("psd",)))
    row, column = list_entries(structure)
    column = np.searchsorted(places, column)
    b = np.asarray(values.b)

    def symmetric(x: np.ndarray) -> np.ndarray:
        return (x + x[mirror]) / 2

    def row_sums(terms: np.ndarray) -> np.ndarray:
        return np.bincount(row, terms, len(b))

    def column_sums(terms: np.ndarray) -> np.ndarray:
        return symmetric(np.bincount(column, terms, len(places)))

    A = np.ravel(values.A)
    C = symmetric(np.asarray(values.C)[places])
    X = np.asarray(Z.X)[places]
    y = np.asarray(Z.y)
    S = np.asarray(Z.S)[places]
    if values.Q is None:
        QX = 0 * X
    else:
        QX = symmetric(np.append(values.Q, 0)[weight_places(structure)[places]]) * X

    row_terms = np.abs(b) + row_sums(np.abs(A * X[column]))
    column_terms = np.abs(C) + np.abs(S) + np.abs(QX) + column_sums(np.abs(A * y[row]))
    row_units, usual_X = row_sizes(row_sums(A * A) ** 0.5, b)
    usual_C = usual_size(C)
    primal = Equations(
        residual=row_sums(A * X[column]) - b,
        terms=row_terms,
        units=row_units,
        weights=np.abs(y),
        data_size=1 + np.abs(b).max(initial=0),
    )
    dual = Equations(
        residual=column_sums(A * y[row]) + S - C - QX,
        terms=column_terms,
        units=usual_C,
        weights=np.abs(X),
        data_size=1 + np.abs(C).max(),
    )
    primal_objective = C @ X + QX @ X / 2
    dual_objective = b @ y - QX @ X / 2
    objective_terms = column_terms @ np.abs(X) + row_terms @ np.abs(y)
    return Evidence(
        primal,
        dual,
        objectives=np.array([primal_objective, dual_objective]),
        gaps=np.abs([primal_objective - dual_objective, X @ S]),
        gap_terms=np.array([objective_terms, np.abs(X) @ np.abs(S)]),
        gap_unit=usual_X * usual_C,
        offset=offset,
    )


def judged_again(structure: Structure, request: Request, Z: Variables, answer: Answer) -> Answer:
    """Return the original problem's answer at the point Z, with the status that Z earns there.

    Of the rewritten problem's `answer`, neither a certificate nor the check of the derivatives
    carries over. Its status stays only if its input was invalid, or if it ran out of steps and Z
    misses the tolerance.
    """
    evidence = original_evidence(structure, request.values, Z)
    violations = on_host(call(_violations, (), structure.geometry.layout, Z.X, Z.S))
    errors = dimacs_errors(evidence, violations)
    error = np.nan_to_num(np.max([status_error(evidence, request.tol), *errors]), nan=np.inf)

    status: Numeric = on_host(answer.status)
    ran_out_of_steps = status == Status.MAX_STEPS and error > request.tol
    if not (status == Status.INVALID_INPUT or ran_out_of_steps):
        status = demoted(np.asarray(Status.OPTIMAL), error, request.tol)

    dtype = Z.y.dtype
    primal_objective, dual_objective = evidence.objectives
    verdict: dict[str, Any] = {
        "primal_objective": np.asarray(primal_objective, dtype),
        "dual_objective": np.asarray(dual_objective, dtype),
        "errors": np.asarray(errors, dtype),
        "status": np.asarray(status, np.int32),
        "error": np.asarray(error, dtype),
        "centered": np.asarray(False),
    }
    return Answer(Z, **verdict, steps=answer.steps, history=answer.history, cause=answer.cause)


def _violations(layout: Layout, X: Array, S: Array) -> tuple[Array, Array]:
    """Return how far X is outside its cone, and how far S is outside the dual cone."""
    X_outside = layout.space.violation(layout.pack(X), dual=False)
    S_outside = layout.space.violation(layout.pack(S), dual=True)
    return X_outside, S_outside
