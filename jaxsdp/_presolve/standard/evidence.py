"""The evidence for a point on the problem before its rewritings, in NumPy and on the places that are in use."""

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
    support: np.ndarray | None,
    offset: Numeric | None,
) -> Evidence:
    places = np.arange(len(values.C)) if support is None else support
    mirror = np.searchsorted(places, transposed_places(structure.blocks, places, ("psd",)))
    row, column = list_entries(structure)
    column = np.searchsorted(places, column)
    A = np.ravel(values.A)
    b = np.asarray(values.b)
    y = np.asarray(Z.y)
    C, X, S = (np.asarray(part)[places] for part in (values.C, Z.X, Z.S))

    def symmetric(x: np.ndarray) -> np.ndarray:
        return (x + x[mirror]) / 2

    def adjoint(terms: np.ndarray) -> np.ndarray:
        return symmetric(np.bincount(column, terms, len(places)))

    C = symmetric(C)
    curvature = 0 * X
    if values.Q is not None:
        curvature = symmetric(np.append(values.Q, 0)[weight_places(structure)[places]]) * X
    primal = np.bincount(row, A * X[column], len(b)) - b
    dual = adjoint(A * y[row]) + S - C - curvature
    row_terms = np.abs(b) + np.bincount(row, np.abs(A * X[column]), len(b))
    column_terms = np.abs(C) + np.abs(S) + np.abs(curvature) + adjoint(np.abs(A * y[row]))
    objectives = np.array([C @ X + curvature @ X / 2, b @ y - curvature @ X / 2])
    row_units, usual_X = row_sizes(np.bincount(row, A * A, len(b)) ** 0.5, b)
    usual_C = usual_size(C)
    return Evidence(
        Equations(primal, row_terms, row_units, np.abs(y), 1 + np.abs(b).max(initial=0)),
        Equations(dual, column_terms, usual_C, np.abs(X), 1 + np.abs(C).max()),
        objectives,
        gaps=np.abs([objectives[0] - objectives[1], X @ S]),
        gap_terms=np.array(
            [column_terms @ np.abs(X) + row_terms @ np.abs(y), np.abs(X) @ np.abs(S)]
        ),
        gap_unit=usual_X * usual_C,
        offset=offset,
    )


def judged_again(structure: Structure, request: Request, Z: Variables, answer: Answer) -> Answer:
    """A rewritten problem's answer with this point, whose evidence alone gives the status.

    Neither its certificates nor the check of its derivatives carry over.
    """
    evidence = original_evidence(structure, request.values, Z, None, None)
    errors = dimacs_errors(
        evidence, on_host(call(_violations, (), structure.geometry.layout, Z.X, Z.S))
    )
    error = np.nan_to_num(np.max([status_error(evidence, request.tol), *errors]), nan=np.inf)
    status = on_host(answer.status)
    earned = demoted(np.asarray(Status.OPTIMAL), error, request.tol)
    earned = (
        status
        if status == Status.INVALID_INPUT or (status == Status.MAX_STEPS and error > request.tol)
        else earned
    )
    primal, dual, errors, error = (
        np.asarray(part, Z.y.dtype) for part in (*evidence.objectives, errors, error)
    )
    fields = Z, primal, dual, errors, np.asarray(earned, np.int32), error, np.asarray(False)
    return Answer(*fields, answer.steps, answer.history, cause=answer.cause)  # type: ignore[arg-type]


def _violations(layout: Layout, X: Array, S: Array) -> tuple[Array, Array]:
    return layout.space.violation(layout.pack(X), dual=False), layout.space.violation(
        layout.pack(S), dual=True
    )
