"""From the closures of a model's functions to the parameters of its program.

The program is planned once for the functions' operations. What the closures decide, in any way, is a parameter of it.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsdp._backend.compile import call
from jaxsdp._backend.functions import Closure, Function, curved_results
from jaxsdp._backend.linalg import epsilon, noise
from jaxsdp._backend.tracing import Numeric, arrays_of, on_host
from jaxsdp._core.results import Answer, Objective, Request
from jaxsdp._data.judge import usual_size
from jaxsdp._errors import InputError
from jaxsdp._minimize import jacobian
from jaxsdp._minimize.arrays import Packing
from jaxsdp._minimize.constraints import Rule
from jaxsdp._minimize.sparsity import find_matrix
from jaxsdp._presolve.affine import Affine, Symbols
from jaxsdp._presolve.chain import Inputs, Reading
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.model import Model
from jaxsdp._presolve.program import Program
from jaxsdp._presolve.rewriting import Rewriting

MOST_ENTRIES = 2**25  # of the constraints' matrix; planning takes about 200 bytes for each
_PROBE_SIZE = 10.3  # of the point at which the functions are checked, so that rounding and signs show
_NOISE_ROUND_OFFS = 30.0  # in ε: the imaginary part of a real equation that is written in complex numbers


class Closures(NamedTuple):
    """The values of a request."""

    start: Array
    objective: Closure
    constraints: Closure


class Outline(NamedTuple):
    """Everything about a model but its values."""

    variables: tuple[Packing, ...]
    objective: Function  # of the vector of variables
    constraints: Function  # gives the arguments of all rules, one after another
    rules: tuple[Rule, ...]
    dtype: np.dtype


class Faults(NamedTuple):
    """One flag for each rule, and a last one for a linear objective."""

    is_curved: Numeric
    is_asymmetric: Numeric
    is_not_finite: Numeric


class Reader(Rewriting):
    """`indices` are those of the constraints' closure that are taken as known, with None for the other arrays."""

    def __init__(self, outline: Outline, like: Closures, indices: list[np.ndarray | None]) -> None:
        self._outline, self._variables = outline, len(like.start)
        self.is_linear = not outline.objective.has_custom_vjp and not self._curved(like, of_objective=True)[0]
        self.is_curved = self._curved(like, of_objective=False)
        self._starts = np.cumsum([0, *(rule.length for rule in outline.rules)])
        self._refined: tuple[np.ndarray, Model] | None = None
        if not any(self.is_curved):
            self._matrix = self._find_pattern(like, indices)
            entries, self._varies = self._matrix.tocoo(), np.isnan(self._matrix.data)
            row, column = entries.row[self._varies], entries.col[self._varies]
            self._is_slope, self._row = column < self._variables, row
            self._sweeps = jacobian.plan_sweeps(self._matrix[:, :-1], row[self._is_slope], column[self._is_slope])

    def __getstate__(self) -> dict[str, object]:
        return {"_outline": self._outline, "_matrix": self._matrix}

    def _arguments(self, closure: Closure, y: Array) -> list[list[Array]]:
        """Of each rule."""
        flat = iter(self._outline.constraints(closure, y))
        kinds = (
            [np.promote_types(y.dtype, np.complex64) if p.is_complex else y.dtype for p in rule.packings]
            for rule in self._outline.rules
        )
        return [[jnp.asarray(next(flat), kind) for kind in own] for own in kinds]

    def _rows_of_rules(self, closure: Closure, y: Array) -> list[Array]:
        return [rule.rows(*own) for rule, own in zip(self._outline.rules, self._arguments(closure, y), strict=True)]  # type: ignore[misc]

    def _cost(self, closure: Closure, y: Array) -> list[Array]:
        return [jnp.asarray(self._outline.objective(closure, y)[0], y.dtype)[None]]

    def _parts(self, given: Closures, y: Array) -> list[Array]:
        """The rows of each rule, and then of a linear objective."""
        return self._rows_of_rules(given.constraints, y) + (self._cost(given.objective, y) if self.is_linear else [])

    def _curved(self, like: Closures, of_objective: bool) -> list[bool]:
        found: list[bool] = []

        def look(given: Closures) -> None:
            function = (
                partial(self._cost, given.objective)
                if of_objective
                else partial(self._rows_of_rules, given.constraints)
            )
            found.extend(curved_results(function, given.start))

        jax.eval_shape(look, like)
        return found

    def _find_pattern(self, like: Closures, indices: list[np.ndarray | None]) -> scipy.sparse.csr_array:
        def rows(closure: Closure, y: Array) -> list[Array]:
            arrays = [own if known is None else known for own, known in zip(closure.arrays, indices, strict=True)]
            return self._rows_of_rules(closure._replace(arrays=arrays), y)

        width, parts = (
            self._variables + 1,
            find_matrix(jax.make_jaxpr(rows)(like.constraints, like.start), self._variables),
        )
        parts, lengths = [*parts, None], [*np.diff(self._starts), int(self.is_linear)]
        count = sum(length * width if part is None else part.nnz for part, length in zip(parts, lengths, strict=True))
        if count > MOST_ENTRIES:
            raise InputError(
                f"the constraints have up to {count:,} coefficients, and minimize takes {MOST_ENTRIES:,}; give "
                "jaxsdp.solve a Problem with sparse data"
            )
        parts = [
            np.full((length, width), np.nan) if part is None else part.real
            for part, length in zip(parts, lengths, strict=True)
        ]
        matrix = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, parts)), "csr", float)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def model(self) -> Model:
        return Model(partial(self._program, self._matrix.data))

    def model_at(self, parameters: np.ndarray) -> Model:
        """For parameters whose zeros and ones among the constraints are these. The last such model is kept."""
        values = parameters[:-1]
        is_fixed = (self._row < self._starts[-1]) & ((values == 0) | (self._is_slope & (abs(values) == 1)))
        known = self._matrix.data.copy()
        known[self._varies] = np.where(is_fixed, values, np.nan)
        if self._refined is None or not np.array_equal(self._refined[0], known, equal_nan=True):
            self._refined = known, Model(partial(self._program, known))
        return self._refined[1]

    def _program(self, known: np.ndarray, holds_weights: bool) -> Reading:
        n, count, rules, entries = self._variables, int(self._starts[-1]), self._outline.rules, self._matrix.tocoo()
        (varying,), number, inputs = np.nonzero(np.isnan(known)), np.cumsum(self._varies) - 1, len(self._row) + 1
        linear = scipy.sparse.csr_array((np.ones(len(varying)), (varying, number[varying])), (len(known), inputs))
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

    def read(self, given: Closures) -> tuple[Array, Faults]:
        """The parameters, of which the last is NaN if there is a fault."""

        def rows(y: Array) -> Array:
            return jnp.concatenate([y[:0], *self._parts(given, y)])

        origin, size = jnp.zeros_like(given.start), max(each.largest_array for each in self._outline[1:3])
        slopes = jacobian.entries(rows, origin, self._sweeps, size)
        order = np.argsort(np.argsort(~self._is_slope, kind="stable")).astype(np.int32)
        values = jnp.concatenate([slopes, rows(origin)[self._row[~self._is_slope].astype(np.int32)]])[order]
        faults = self._faults(lax.stop_gradient(given))
        has_fault = jnp.stack(faults).any() | ~jnp.isfinite(given.start).all()
        return jnp.append(self._without_noise(values), jnp.where(has_fault, np.nan, 0).astype(values.dtype)), faults

    def _faults(self, given: Closures) -> Faults:
        def arrays(y: Array) -> list[list[Array]]:
            return self._arguments(given.constraints, y) + [self._cost(given.objective, y)] * self.is_linear

        origin, point = jnp.zeros_like(given.start), _PROBE_SIZE * noise(0, given.start.shape, given.start.dtype)
        slack, flags = epsilon(origin) ** 0.5, [jnp.zeros((3, 0), bool)]

        def largest(*parts: Array) -> Array:
            return jnp.stack([jnp.abs(jnp.where(jnp.isfinite(part), part, 0)).max(initial=0) for part in parts]).max()

        kinds = [rule.kind for rule in self._outline.rules] + ["objective"] * self.is_linear
        for kind, sides, slopes, wholes in zip(
            kinds, *jax.jvp(arrays, (origin,), (point,)), arrays(point), strict=True
        ):
            misses = [whole - side - slope for side, slope, whole in zip(sides, slopes, wholes, strict=True)]
            matrices = (sides[0], slopes[0]) if kind == "psd" else ()
            is_asymmetric = sum(largest(M - M.conj().mT) > slack * largest(M) for M in matrices) > 0
            is_number = (sides[0] > -jnp.inf) if kind == "nonneg" else jnp.isfinite(sides[0])
            is_finite = jnp.stack(
                [is_number.all(), *(jnp.isfinite(part).all() for part in (*sides[1:], *slopes))]
            ).all()
            flags.append(
                jnp.stack([largest(*misses) > slack * largest(*sides, *slopes), is_asymmetric, ~is_finite])[:, None]
            )
        return Faults(*jnp.hstack(flags))

    def _without_noise(self, values: Array) -> Array:
        """Scaling would make a constraint of the round-off in the imaginary part of an equation such as tr(HX) = 1."""
        partner = np.arange(self._matrix.shape[0])
        for rule, start in zip(self._outline.rules, self._starts, strict=False):
            if rule.kind == "zero" and rule.packings[0].is_complex:
                partner[start : start + rule.length] = np.roll(partner[start : start + rule.length], rule.length // 2)
        if (partner == np.arange(len(partner))).all():
            return values
        row = self._row.astype(np.int32)
        sizes = jnp.zeros(len(partner), values.dtype).at[row].max(jnp.abs(lax.stop_gradient(values)))
        return jnp.where((sizes < _NOISE_ROUND_OFFS * epsilon(sizes) * sizes[partner.astype(np.int32)])[row], 0, values)

    def forward(self, request: Request[Closures]) -> Request[Inputs]:
        given = request.values
        objective = None if self.is_linear else Objective(given.start, given.objective)
        return request._replace(values=Inputs(call(Reader.read, (self,), given)[0]), objective=objective)  # type: ignore[arg-type, return-value]

    def back(self, request: Request, answer: Answer) -> Answer:
        return answer

    def direction(self, request: Request[Closures], change: object) -> Numeric | None:
        """A random change of a linear cost. The gradient of any loss on x takes a solve of this kind."""
        if not self.is_linear:
            return None
        parameters = on_host(self.forward(request).values.parameters)
        xp, is_cost = arrays_of(parameters), np.append((self._row == self._starts[-1]) & self._is_slope, False)
        sizes = xp.where(is_cost, abs(parameters), 0)
        return xp.where(is_cost, xp.maximum(sizes, usual_size(sizes)), 0) * noise(0, sizes.shape, sizes.dtype, xp)
