"""Pose a model as a program whose parameters come from the closures of its functions.

The program is planned once for the functions' operations. Whatever the closures decide, in any way,
is a parameter of it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array

from jaxsdp._backend.compile import call
from jaxsdp._backend.linalg import epsilon, noise
from jaxsdp._backend.tracing import Numeric, arrays_of, is_traced, on_host
from jaxsdp._core.implicit import moving_if, with_derivatives_of
from jaxsdp._core.results import Answer, Request
from jaxsdp._data.judge import usual_size
from jaxsdp._data.smooth import SmoothValues
from jaxsdp._data.status import is_solved
from jaxsdp._minimize import idle, jacobian, screening, verdict
from jaxsdp._minimize.curved_part import CurvedPart
from jaxsdp._minimize.lifted_model import Closures
from jaxsdp._minimize.rows import Rows
from jaxsdp._minimize.shifts import shift_and_slope
from jaxsdp._presolve.affine import Affine, Symbols
from jaxsdp._presolve.chain import Chain, Inputs, Reading
from jaxsdp._presolve.direct import DirectChain
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.model import Model
from jaxsdp._presolve.program import Program
from jaxsdp._presolve.rewriting import Rewriting
from jaxsdp._schur.curvature import Curvature

# The imaginary part of a real equation that is written in complex numbers is at most so many ε.
_NOISE_ROUND_OFFS = 30.0
_KEPT_VARIANTS = 4  # of one reader

Form = Model | tuple[DirectChain, CurvedPart]  # the second if the model has a smooth part


class NeedsDualForm(Exception):
    """The primal form of the squares is too large, and the dual form needs constant weights."""


class _Posed(NamedTuple):
    """A program's parameters, and the code of a fault or zero.

    The last parameter is NaN if there is a fault, so that a traced solve ends at once.
    """

    parameters: Array
    fault: Array


class Reader(Rewriting):
    """The rewriting from closures to a program's parameters, which are the NaN in `matrix`.

    Args:
        rows: The way to read the model.
        matrix: The matrix of a `Pattern`, or one with more entries fixed.
        curvature: The pattern of the Hessian.
        has_shifts: Whether the constraints' derivatives come from `shifts.py`.
    """

    def __init__(
        self, rows: Rows, matrix: csr_array, curvature: Curvature, has_shifts: bool = False
    ) -> None:
        self.rows = rows
        self.lifted = rows.model
        self._matrix = matrix
        self._curvature = curvature
        self._has_shifts = has_shifts
        self._variants: dict[tuple[bool, bytes], Reader] = {}
        # The arrays after this one have an entry for each parameter.
        self._varies = np.isnan(matrix.data)
        self._row = matrix.tocoo().row[self._varies]
        self._is_slope = matrix.indices[self._varies] < self.lifted.length
        self._in_curved_row = np.repeat(rows.is_curved_part, rows.lengths)[self._row]
        self._is_coefficient = (self._row < rows.constraint_count) & ~self._in_curved_row

    def __getstate__(self) -> dict[str, object]:
        """Describe the reader. It is only ever pickled to name a stored program."""
        return {"parts": (self.rows, self._matrix, self._has_shifts)}

    @cached_property
    def form(self) -> Form:
        """The conic model, or the chain of the affine part together with the smooth part."""
        if self.rows.is_conic:
            return Model(self._program)
        curved = np.unique(self._row[self._in_curved_row])
        chain = DirectChain(self._program, curved)
        parameters = np.flatnonzero(self._in_curved_row)
        pattern = self._matrix[curved]
        is_curved = self.rows.is_curved
        part = CurvedPart.of(self.lifted, is_curved, self._curvature, chain, pattern, parameters)
        return chain, part

    def chain(self, is_smoothed: bool) -> Chain:
        """Return the rewritings that lead to the program's first standard form."""
        return self.form.chain(is_smoothed) if isinstance(self.form, Model) else self.form[0]

    @property
    def coefficient_count(self) -> int:
        """How many coefficients of the affine constraints and the squares the closures decide."""
        return int(self._is_coefficient.sum())

    def zero_count(self, parameters: np.ndarray) -> int:
        """Return how many of those coefficients are zero in these parameters."""
        return int((self._is_coefficient & (parameters[:-1] == 0)).sum())

    def at(self, parameters: np.ndarray) -> "Reader":
        """Return a reader for closures whose coefficients have the same zeros and ones."""
        values = parameters[:-1]
        is_fixed = self._is_coefficient & ((values == 0) | (self._is_slope & (abs(values) == 1)))
        if not is_fixed.any():
            return self

        def fixed() -> csr_array:
            matrix = self._matrix.copy()
            matrix.data[self._varies] = np.where(is_fixed, values, np.nan)
            matrix.eliminate_zeros()
            return matrix

        return self._variant(False, np.where(is_fixed, values, 2).astype(np.int8), fixed)

    def with_shifts(self, moving: np.ndarray) -> "Reader":
        """Return a reader that gives first derivatives in these rows, whatever it has fixed."""
        places = moving, np.full(len(moving), self.lifted.length)
        constants = csr_array((np.full(len(moving), np.nan), places), self._matrix.shape)
        return self._variant(True, moving, lambda: self._matrix + constants)

    def _variant(
        self, has_shifts: bool, key: np.ndarray, matrix: Callable[[], csr_array]
    ) -> "Reader":
        """Return a reader with another matrix. The last few are kept, with their programs."""
        name = has_shifts, key.tobytes()
        found = self._variants.pop(name, None)
        if found is None:
            found = Reader(self.rows, matrix(), self._curvature, has_shifts)
        self._variants = dict([*self._variants.items(), (name, found)][-_KEPT_VARIANTS:])
        return found

    def _program(self, holds_weights: bool) -> Reading:
        """Return the program, whose entries are affine functions of the parameters."""
        if holds_weights:
            raise NeedsDualForm
        rows = self.rows
        n = self.lifted.length
        entries = self._matrix.tocoo()
        inputs = len(self._row) + 1
        (varying,) = np.nonzero(self._varies)
        places = varying, np.arange(len(varying))
        linear = csr_array((np.ones(len(varying)), places), (entries.nnz, inputs))
        values = Affine(np.nan_to_num(entries.data), linear)
        last = sum(rows.lengths[:-1])  # the objective's row
        whole = Matrix.of((last + 1, n + 1), entries.row, entries.col, values)
        slopes = replace(whole.only(whole.column < n), shape=(last + 1, n))
        sides = whole.only(whole.column == n)
        constants = sides.values.summed(sides.row, last + 1)
        cost = slopes.only(slopes.row == last)
        rules = self.lifted.rules
        order = np.insert(np.arange(self.lifted.starts[-1]), self._count("zero"), self._square_rows)
        program = Program(
            Symbols(inputs),
            c=cost.values.summed(cost.column, n),
            d=constants[last:],
            G=slopes.rows(order),
            h=constants[order],
            weights=constants[rows.constraint_count + rows.weight_numbers],
            equalities=self._count("zero"),
            inequalities=self._count("nonneg"),
            cones=tuple(block for rule in rules for block in rule.blocks),
        )
        return Reading(program, Matrix.of((0, n), [], [], 1.0))

    def _count(self, kind: str) -> int:
        """Return the count of rows in the rules of one kind."""
        return sum(rule.length for rule in self.lifted.rules if rule.kind == kind)

    @property
    def _square_rows(self) -> np.ndarray:
        return np.arange(self.lifted.starts[-1], self.rows.constraint_count)

    def _without_squares(self, answer: Answer) -> Answer:
        """Remove the multipliers of the squares, which follow those of the equations."""
        if self.rows.quadratic is None:
            return answer
        z = answer.Z.z
        first = self._count("zero")
        of_rules = arrays_of(z).concatenate([z[:first], z[first + len(self._square_rows) :]])
        return answer._replace(Z=answer.Z._replace(z=of_rules))

    def parameters(self, checks_start: bool, given: Closures) -> _Posed:
        """Compute the program's parameters, and screen the model for faults.

        Args:
            checks_start: Whether to check that the curved functions are finite at the start. The
                solver of a smooth part finds that out by itself.
            given: The prepared start and closures.
        """
        model = self.lifted

        def rows(y: Array) -> Array:
            found = self.rows.affine(given, y)
            if given.shift is None:
                return found
            count = len(given.shift)
            fixed = self.rows.affine(lax.stop_gradient(given), y)[:count]
            return jnp.append(fixed + given.shift, found[count:])

        origin = jnp.zeros_like(given.start)
        is_read = self._is_slope & ~self._in_curved_row
        columns = self._matrix.indices[self._varies]
        sweeps = jacobian.plan_sweeps(self._matrix[:, :-1], self._row[is_read], columns[is_read])
        slopes = jacobian.entries(rows, origin, sweeps, model.largest_array)
        # The entries of a curved row read its constant term, which is zero here.
        constants = rows(origin)[self._row[~is_read].astype(np.int32)]
        order = np.argsort(np.argsort(~is_read, kind="stable")).astype(np.int32)
        values = jnp.concatenate([slopes, constants])[order]

        checks_start |= self.rows.is_conic
        fixed = lax.stop_gradient(given)
        fault = screening.find_fault(model, self.rows.is_affine, checks_start, fixed)
        values = self._without_noise(values)
        poison = jnp.where(fault > 0, np.nan, 0).astype(values.dtype)
        return _Posed(parameters=jnp.append(values, poison), fault=fault)

    def _without_noise(self, values: Array) -> Array:
        """Set to zero the imaginary part of an equation such as tr(HX) = 1, if it is round-off.

        Scaling would otherwise make a constraint of it. A row counts as round-off only if its
        slopes do too.
        """
        matrix = self._matrix.tocoo()
        partner = np.arange(self._matrix.shape[0])  # the row with the other part of an equation
        for rule, start in zip(self.lifted.rules, self.lifted.starts, strict=False):
            if rule.kind == "zero" and rule.packings[0].is_complex:
                own = slice(start, start + rule.length)
                partner[own] = np.roll(partner[own], rule.length // 2)
        if (partner == np.arange(len(partner))).all():
            return values
        known = np.zeros(len(partner), values.dtype)
        np.fmax.at(known, matrix.row, np.abs(matrix.data))
        row = self._row.astype(np.int32)

        def is_negligible(sizes: Array) -> Array:
            largest = jnp.asarray(known).at[row].max(sizes)
            return largest < _NOISE_ROUND_OFFS * epsilon(sizes) * largest[partner.astype(np.int32)]

        sizes = jnp.abs(lax.stop_gradient(values))
        is_noise = is_negligible(sizes) & is_negligible(jnp.where(self._is_slope, sizes, 0))
        return jnp.where(is_noise[row], 0, values)

    def posed(self, request: Request[Closures]) -> _Posed:
        """Run `parameters` as a stored program.

        Raises:
            Fault: If the values are known and faulty. The solver has not been compiled by then.
        """
        is_known = not is_traced(request)
        posed = call(Reader.parameters, (self, is_known), request.values)
        if not is_traced(posed.fault) and on_host(posed.fault):
            raise screening.Fault(int(posed.fault))
        return posed

    def forward(self, request: Request) -> Request:
        given = request.values
        smooth = None if self.rows.is_conic else SmoothValues(given.start, given)
        return request._replace(values=Inputs(self.posed(request).parameters), smooth=smooth)

    def back(self, request: Request[Closures], answer: Answer) -> Answer:
        fault = self.posed(request).fault if is_traced(request) else np.zeros((), np.int32)
        answer = self._without_squares(answer)
        return verdict.judged(self.lifted, self.rows.is_affine, request, fault, answer)

    def revised(
        self, request: Request[Closures], answer: Callable[[], Answer]
    ) -> Request[Closures]:
        """Add the derivatives that the program leaves out. See `idle.py` and `shifts.py`."""
        model = self.lifted
        may_be_idle = model.has_kinks and request.smoothing is None
        if not (may_be_idle or self._has_shifts):
            return request
        found = self._without_squares(answer())
        solved = is_solved(found.status)
        given = moving_if(solved, request.values)

        def only_derivative(array: Array) -> Array:
            return with_derivatives_of(jnp.zeros_like(array), array, solved)

        revised = request.values
        slopes = [idle.missing_slope(model, given, found.Z.x, found.Z.z)] if may_be_idle else []
        if self._has_shifts:
            shift, slope = shift_and_slope(self.rows, given, found.Z.x, found.Z.z)
            revised = revised._replace(shift=only_derivative(shift))
            slopes.append(slope)
        cost = only_derivative(sum(slopes[1:], slopes[0]))
        if revised.cost is not None:
            cost += revised.cost
        return request._replace(values=revised._replace(cost=cost))

    def direction(self, request: Request[Closures], change: object) -> Numeric | None:
        """Return a random change of the cost of x, since a loss on x needs just such a solve."""
        if not self.rows.is_conic:
            return None
        parameters = on_host(self.posed(request).parameters)
        xp = arrays_of(parameters)
        is_own = self._matrix.indices[self._varies] < self.lifted.own_length
        is_cost = np.append((self._row == self._matrix.shape[0] - 1) & self._is_slope, False)
        sizes = xp.where(is_cost, abs(parameters), 0)
        is_own_cost = is_cost & np.append(is_own, False)
        sizes = xp.where(is_own_cost, xp.maximum(sizes, usual_size(sizes)), 0)
        return sizes * noise(0, sizes.shape, sizes.dtype, xp)
