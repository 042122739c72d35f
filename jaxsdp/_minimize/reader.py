"""From the closures of a model's functions to the parameters of its program.

The program is planned once for the functions' operations. What the closures decide, in any way, is a parameter of it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from scipy.sparse import csr_array

from jaxsdp._backend.compile import call
from jaxsdp._backend.functions import Closure, curved_results
from jaxsdp._backend.linalg import epsilon, noise
from jaxsdp._backend.tracing import Numeric, arrays_of, is_traced, on_host, without_derivatives
from jaxsdp._core.implicit import moving_if, with_derivatives_of
from jaxsdp._core.results import Answer, Request
from jaxsdp._data.judge import usual_size
from jaxsdp._data.smooth import SmoothValues
from jaxsdp._data.status import is_solved
from jaxsdp._errors import InputError
from jaxsdp._minimize import idle, jacobian, screening, verdict
from jaxsdp._minimize.curved_part import CurvedPart
from jaxsdp._minimize.interactions import Interactions
from jaxsdp._minimize.lifted_model import Closures, LiftedModel
from jaxsdp._minimize.sparsity import MOST_ROWS, Dense, find_matrix
from jaxsdp._minimize.start import prepared
from jaxsdp._presolve.affine import Affine, Symbols
from jaxsdp._presolve.chain import Inputs, Reading
from jaxsdp._presolve.direct import DirectChain
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.model import Model
from jaxsdp._presolve.program import Program
from jaxsdp._presolve.rewriting import Rewriting

MOST_ENTRIES = 2**25  # of the constraints' matrix; planning takes about 200 bytes for each
_NOISE_ROUND_OFFS = 30.0  # in ε: the imaginary part of a real equation that is written in complex numbers


Form = Model | tuple[DirectChain, CurvedPart]  # the second if the model is not linear
KnownIndices = list[list[np.ndarray | None]]  # of either closure, with None for its other arrays


class NotAffine(Exception):
    """Its argument is the number of the caller's rule."""


class Reader(Rewriting):
    def __init__(self, model: LiftedModel, like: Closures, indices: KnownIndices, is_smoothed: bool) -> None:
        if (rows := int(model.starts[-1])) > MOST_ROWS:
            raise InputError(f"the constraints and kinks have {rows:,} rows, and minimize takes {MOST_ROWS:,}")
        self.lifted = model
        y = jax.ShapeDtypeStruct((model.length,), like.start.dtype)
        *self._is_curved, bends = self._curved(like, y)
        self.is_linear = not (bends or any(self._is_curved))
        if is_smoothed or not self.is_linear:
            self.lifted = LiftedModel(model.outline, detaches_idle=True)
            masks: list = [jax.ShapeDtypeStruct(each.shape, bool) for each in model.epigraphs]
            like = like._replace(is_idle=masks)
        self._refined: tuple[np.ndarray, Form] | None = None
        self._matrix = self._find_pattern(like, y, indices)
        entries, self._varies = self._matrix.tocoo(), np.isnan(self._matrix.data)
        self._row, column = entries.row[self._varies], entries.col[self._varies]
        self._is_slope = column < model.length
        self._in_curved_row = np.repeat([*self._is_curved, False], [*np.diff(model.starts), 1])[self._row]
        self._is_in_affine_rule = (self._row < model.starts[-1]) & ~self._in_curved_row
        is_read = self._is_slope & ~self._in_curved_row
        self._sweeps = jacobian.plan_sweeps(self._matrix[:, :-1], self._row[is_read], column[is_read])

    def __getstate__(self) -> dict[str, object]:
        return {"lifted": self.lifted, "_matrix": self._matrix}

    def _curved(self, like: Closures, y: jax.ShapeDtypeStruct) -> list[bool]:
        """For each rule, and then for the objective."""
        model, found = self.lifted, []

        def arguments(given: Closures, y: Array) -> list[Array]:
            value, own = model.evaluate(given, y)
            return [*(part for parts in own for part in parts), value]

        jax.eval_shape(lambda given, y: found.extend(curved_results(partial(arguments, given), y)), like, y)
        flags = iter(found)
        curved = [[next(flags) for _ in rule.packings] for rule in model.rules]
        for rule, number, own in zip(model.rules, model.numbers, curved, strict=True):
            if number < len(model.outline.rules) and rule.kind != "nonneg" and own[-1]:
                raise NotAffine(number)
        return [*map(any, curved), found[-1]]

    def _find_pattern(self, like: Closures, y: jax.ShapeDtypeStruct, indices: KnownIndices) -> csr_array:
        model, seen = self.lifted, Interactions(self.lifted.length)

        def rows(given: Closures, y: Array) -> list[Array]:
            first, second = map(_with_indices, (given.objective, given.constraints), indices)
            return model.rows(given._replace(objective=first, constraints=second), y)[: -1 if self.is_linear else None]

        found = find_matrix(jax.make_jaxpr(rows)(like, y), model.length, seen)[: len(model.rules)]
        self._curvature, lengths = seen.curvature(), [*np.diff(model.starts), int(self.is_linear)]
        pairs = list(zip([*found, Dense(np.arange(model.length))], lengths, strict=True))
        count = sum(length * len(part.variables) if isinstance(part, Dense) else part.nnz for part, length in pairs)
        if count > MOST_ENTRIES:
            raise InputError(
                f"the constraints have up to {count:,} coefficients, and minimize takes {MOST_ENTRIES:,}; give "
                "jaxsdp.solve a Problem with sparse data"
            )
        parts = [
            _listed(*pair, model.length, flag) for pair, flag in zip(pairs, [*self._is_curved, False], strict=True)
        ]
        matrix = scipy.sparse.vstack(parts, "csr", float)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def form(self) -> Form:
        """For any parameters."""
        return self._form(self._matrix.data)

    def _form(self, known: np.ndarray) -> Form:
        if self.is_linear:
            return Model(partial(self._program, known))
        rows = np.unique(self._row[self._in_curved_row])
        chain, parameters = DirectChain(partial(self._program, known), rows), np.flatnonzero(self._in_curved_row)
        return chain, CurvedPart(self.lifted, self._is_curved, self._curvature, chain, self._matrix[rows], parameters)

    @property
    def coefficient_count(self) -> int:
        """Of those in the affine constraints that the closures decide."""
        return int(self._is_in_affine_rule.sum())

    def zero_count(self, parameters: np.ndarray) -> int:
        return int((self._is_in_affine_rule & (parameters[:-1] == 0)).sum())

    def form_at(self, parameters: np.ndarray) -> Form:
        """For parameters whose zeros and ones among the affine constraints are these. The last such form is kept."""
        values = parameters[:-1]
        is_fixed = self._is_in_affine_rule & ((values == 0) | (self._is_slope & (abs(values) == 1)))
        known = self._matrix.data.copy()
        known[self._varies] = np.where(is_fixed, values, np.nan)
        if self._refined is None or not np.array_equal(self._refined[0], known, equal_nan=True):
            self._refined = known, self._form(known)
        return self._refined[1]

    def _program(self, known: np.ndarray, holds_weights: bool) -> Reading:
        n, count, rules, entries = (
            self.lifted.length,
            int(self.lifted.starts[-1]),
            self.lifted.rules,
            self._matrix.tocoo(),
        )
        (varying,), number, inputs = np.nonzero(np.isnan(known)), np.cumsum(self._varies) - 1, len(self._row) + 1
        linear = csr_array((np.ones(len(varying)), (varying, number[varying])), (len(known), inputs))
        whole = Matrix.of((count + 1, n + 1), entries.row, entries.col, Affine(np.nan_to_num(known), linear))
        slopes, sides = whole.only(whole.column < n), whole.only(whole.column == n)
        cost, h = slopes.only(slopes.row == count), sides.values.summed(sides.row, count + 1)
        equalities, inequalities = (sum(r.length for r in rules if r.kind == kind) for kind in ("zero", "nonneg"))
        program = Program(
            Symbols(inputs),
            c=cost.values.summed(cost.column, n),
            d=h[count:],
            G=replace(slopes.only(slopes.row < count), shape=(count, n)),
            h=h[:count],
            weights=Affine.of([]),
            equalities=equalities,
            inequalities=inequalities,
            cones=tuple(block for rule in rules for block in rule.blocks),
        )
        return Reading(program, Matrix.of((0, n), [], [], 1.0))

    @property
    def is_affine(self) -> tuple[bool, ...]:
        """For each rule, and then for the objective, whether the program holds it."""
        return *(not flag for flag in self._is_curved), self.is_linear

    def parameters(self, checks_start: bool, given: Closures, tol: Array) -> tuple[Array, Closures, Array]:
        """The parameters, of which the last is NaN if there is a fault, the prepared closures, and any fault's code."""
        model, given = self.lifted, prepared(self.lifted, given, tol)

        def rows(y: Array) -> Array:
            parts = zip(model.rows(given, y), self.is_affine, strict=True)
            return jnp.concatenate([part if flag else jnp.zeros_like(part) for part, flag in parts])

        origin, is_read = jnp.zeros_like(given.start), self._is_slope & ~self._in_curved_row
        slopes = jacobian.entries(rows, origin, self._sweeps, model.largest_array)
        # The entries of a curved row read its constant, which is zero here.
        order = np.argsort(np.argsort(~is_read, kind="stable")).astype(np.int32)
        values = jnp.concatenate([slopes, rows(origin)[self._row[~is_read].astype(np.int32)]])[order]
        fault = screening.find_fault(model, self.is_affine, checks_start, lax.stop_gradient(given))
        return (
            jnp.append(self._without_noise(values), jnp.where(fault > 0, np.nan, 0).astype(values.dtype)),
            given,
            fault,
        )

    def _without_noise(self, values: Array) -> Array:
        """Scaling would make a constraint of the round-off in the imaginary part of an equation such as tr(HX) = 1.

        A row is such noise only if its slopes are too.
        """
        matrix, partner = self._matrix.tocoo(), np.arange(self._matrix.shape[0])
        for rule, start in zip(self.lifted.rules, self.lifted.starts, strict=False):
            if rule.kind == "zero" and rule.packings[0].is_complex:
                partner[start : start + rule.length] = np.roll(partner[start : start + rule.length], rule.length // 2)
        if (partner == np.arange(len(partner))).all():
            return values
        known, row = np.zeros(len(partner), values.dtype), self._row.astype(np.int32)
        np.fmax.at(known, matrix.row, np.abs(matrix.data))
        sizes = jnp.abs(lax.stop_gradient(values))
        whole, slopes = (jnp.asarray(known).at[row].max(part) for part in (sizes, jnp.where(self._is_slope, sizes, 0)))
        noise = [_NOISE_ROUND_OFFS * epsilon(part) * part[partner.astype(np.int32)] for part in (whole, slopes)]
        return jnp.where(((whole < noise[0]) & (slopes < noise[1]))[row], 0, values)

    def parameters_of(self, request: Request[Closures]) -> tuple[Array, Closures, Array]:
        """A fault in known values is raised, before the solver compiles."""
        is_known = not is_traced(request)
        parameters, given, fault = call(Reader.parameters, (self, is_known), request.values, request.tol)
        if not is_traced(fault) and on_host(fault):
            raise screening.Fault(int(fault))
        return parameters, given, fault

    def forward(self, request: Request[Closures]) -> Request[Inputs]:
        parameters, given, _ = self.parameters_of(request)
        smooth = None if self.is_linear else SmoothValues(given.start, given)
        return request._replace(values=Inputs(parameters), smooth=smooth)  # type: ignore[arg-type, return-value]

    def back(self, request: Request[Closures], answer: Answer) -> Answer:
        fault = self.parameters_of(request)[2] if is_traced(request) else np.int32(0)
        return verdict.judged(self.lifted, self.is_affine, request, fault, answer)  # type: ignore[arg-type]

    def revised(self, request: Request[Closures], answer: Callable[[], Answer]) -> Request[Closures]:
        """Add the derivatives that the lifted model leaves out. See `idle.py`."""
        model = self.lifted
        if not model.has_kinks or request.smoothing is not None:
            return request
        found = answer()
        solved = is_solved(found.status)
        is_idle = prepared(model, *without_derivatives((request.values, request.tol))).is_idle
        given = moving_if(solved, request.values)._replace(is_idle=is_idle)
        slope = idle.missing_slope(model, given, found.Z.x, found.Z.z)
        cost = with_derivatives_of(jnp.zeros_like(slope), slope, solved)
        return request._replace(values=request.values._replace(cost=cost))

    def direction(self, request: Request[Closures], change: object) -> Numeric | None:
        """A random change of a linear cost in the caller's variables. A loss on x needs such a solve."""
        if not self.is_linear:
            return None
        parameters, is_own = (
            on_host(self.parameters_of(request)[0]),
            self._matrix.indices[self._varies] < self.lifted.own_length,
        )
        xp, is_cost = arrays_of(parameters), np.append((self._row == self.lifted.starts[-1]) & self._is_slope, False)
        sizes = xp.where(is_cost, abs(parameters), 0)
        sizes = xp.where(is_cost & np.append(is_own, False), xp.maximum(sizes, usual_size(sizes)), 0)
        return sizes * noise(0, sizes.shape, sizes.dtype, xp)


def _with_indices(closure: Closure, indices: list[np.ndarray | None]) -> Closure:
    pairs = zip(closure.arrays, indices, strict=True)
    return closure._replace(arrays=[own if known is None else known for own, known in pairs])


def _listed(part: csr_array | Dense, length: int, variables: int, is_curved: bool) -> csr_array:
    """A curved rule has no known entry, and each of its rows has a constant."""
    columns = np.append(part.variables if isinstance(part, Dense) else np.zeros(0, int), variables)
    starts = np.arange(length + 1) * len(columns)
    filled = csr_array((np.full(starts[-1], np.nan), np.tile(columns, length), starts), (length, variables + 1))
    if isinstance(part, Dense):
        return filled
    if not is_curved:
        return csr_array(part.real)
    return csr_array((np.full(part.nnz, np.nan), part.indices, part.indptr), part.shape) + filled
