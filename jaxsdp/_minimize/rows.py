"""The rows that a program reads from a lifted model, and the pattern of their matrix.

A row is a scalar function of the variables y. The rows come in parts, in this order:

1. One part for each rule, which is a constraint of the caller's or of a kink's epigraph.
2. If the objective is read as a sum of squares, the arguments of the squares, then their weights.
3. The objective without those squares. This part is empty if the model has a smooth part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse import csr_array

from jaxsdp._backend.functions import Closure
from jaxsdp._errors import InputError
from jaxsdp._minimize.graph import curved_outputs
from jaxsdp._minimize.interactions import Interactions
from jaxsdp._minimize.lifted_model import Closures, LiftedModel, Outline
from jaxsdp._minimize.quadratic import Quadratic
from jaxsdp._minimize.sparsity import MOST_ROWS, Dense, filled, find_matrix
from jaxsdp._schur.curvature import Curvature

MOST_ENTRIES = 2**25  # of the constraints' matrix; planning takes about 200 bytes for each
_TINY = 32  # Up to this many variables a Hessian is too cheap to matter, so no squares are read.

# The entries that a plan may rely on, for each leaf of the objective's and constraints' closures.
# NaN marks an unknown entry, and None a leaf of which nothing is known.
Known = list[np.ndarray | None]


class NotAffine(Exception):
    """A rule of the caller's must be affine and is not. The argument is the rule's number."""


class Rows:
    """One way to read a model.

    Attributes:
        is_curved: For each rule, whether it is left to the smooth part.
        is_conic: Whether the program holds the whole model, so that there is no smooth part.
        lengths: The count of rows in each part.
        constraint_count: How many rows have multipliers: the rules and the squares' arguments.
    """

    def __init__(
        self, model: LiftedModel, is_curved: list[bool], is_conic: bool, quadratic: Quadratic | None
    ) -> None:
        self.model = model
        self.is_curved = is_curved
        self.is_conic = is_conic
        self.quadratic = quadratic
        self.weight_numbers = np.zeros(0, int) if quadratic is None else quadratic.weight_numbers
        of_squares = []
        if quadratic is not None:
            of_squares = [len(self.weight_numbers), int(self.weight_numbers.max()) + 1]
        self.lengths = [*np.diff(model.starts).tolist(), *of_squares, int(is_conic)]
        self.constraint_count = int(model.starts[-1]) + len(self.weight_numbers)

    def __getstate__(self) -> dict[str, object]:
        """Describe the rows. They are only ever pickled to name a stored program."""
        return {"parts": (self.model, self.is_curved, self.is_conic, self.quadratic)}

    @property
    def is_affine(self) -> tuple[bool, ...]:
        """Whether each rule is affine, and as the last entry whether the objective is."""
        return *(not flag for flag in self.is_curved), self.is_conic and self.quadratic is None

    @property
    def is_curved_part(self) -> list[bool]:
        """Whether each part is left to the smooth part."""
        of_squares = [False] * (len(self.lengths) - len(self.is_curved) - 1)
        return [*self.is_curved, *of_squares, not self.is_conic]

    def parts(self, given: Closures, y: Array) -> list[Array]:
        """Return the rows of each part at y."""
        *rules, value = self.model.rows(given, y)
        if self.quadratic is None:
            return [*rules, value]
        rest, arguments = self.quadratic.split(given, y)
        weights = jnp.concatenate(self.quadratic.weights(given.objective))
        return [*rules, arguments, weights, rest[None]]

    def affine(self, given: Closures, y: Array) -> Array:
        """Return all rows at y as one vector, with zeros for those left to the smooth part."""
        pairs = zip(self.parts(given, y), self.is_curved_part, strict=True)
        return jnp.concatenate([jnp.zeros_like(part) if flag else part for part, flag in pairs])


def ways_to_read(outline: Outline, like: Closures, is_smoothed: bool) -> list[Rows]:
    """Return the one or two ways to read a model. `like` gives only shapes and types.

    The last way suits any closure. If the objective is a sum of squares and all rules are affine,
    a way that holds the squares in a conic program may come before it.

    Raises:
        InputError: If the model has too many rows.
        NotAffine: If a rule must be affine and is not.
    """
    model = LiftedModel(outline)
    count = int(model.starts[-1])
    if count > MOST_ROWS:
        raise InputError(
            f"the constraints and kinks have {count:,} rows, and minimize takes {MOST_ROWS:,}"
        )
    y = jax.ShapeDtypeStruct((model.length,), like.start.dtype)
    *is_curved, bends = _curved(model, like, y)
    detached = LiftedModel(outline, detaches_idle=True)
    conic = detached if is_smoothed else model
    if not (bends or any(is_curved)):
        return [Rows(conic, is_curved, True, None)]
    smooth = Rows(detached, is_curved, False, None)
    may_be_conic = not (any(is_curved) or model.kept_names) and model.own_length > _TINY
    quadratic = Quadratic.of(conic, like, y) if may_be_conic else None
    if quadratic is None or sum(np.prod(term.shape) for term in quadratic.terms) > MOST_ROWS:
        return [smooth]
    return [Rows(conic, is_curved, True, quadratic), smooth]


def _curved(model: LiftedModel, like: Closures, y: jax.ShapeDtypeStruct) -> list[bool]:
    """Return whether each rule is not affine in y, and as the last entry the same of the objective.

    Raises:
        NotAffine: If a rule must be affine and is not.
    """

    def arguments(given: Closures, y: Array) -> list[Array]:
        value, own = model.evaluate(given, y)
        return [*(part for parts in own for part in parts), value]

    found = curved_outputs(arguments, like, y)
    flags = iter(found)
    curved = [[next(flags) for _ in rule.packings] for rule in model.rules]
    for rule, number, own in zip(model.rules, model.numbers, curved, strict=True):
        if number < len(model.outline.rules) and rule.kind in ("zero", "soc") and own[-1]:
            raise NotAffine(number)
    return [*map(any, curved), found[-1]]


class Pattern(NamedTuple):
    """Where the rows' matrix and the Hessian are not zero."""

    rows: Rows
    parts: list[csr_array | Dense]
    curvature: Curvature

    @staticmethod
    def of(rows: Rows, like: Closures, known: Known) -> "Pattern":
        """Find the pattern for closures of the shapes in `like`, with these known entries."""
        model = rows.model
        if model.detaches_idle:
            masks: list = [jax.ShapeDtypeStruct(each.shape, bool) for each in model.epigraphs]
            like = like._replace(is_idle=masks)

        def parts(given: Closures, y: Array) -> list[Array]:
            objective, constraints = _with_known((given.objective, given.constraints), known)
            found = rows.parts(given._replace(objective=objective, constraints=constraints), y)
            return found[:-1] if rows.is_conic else found

        seen = Interactions(model.length)
        y = jax.ShapeDtypeStruct((model.length,), like.start.dtype)
        found = find_matrix(jax.make_jaxpr(parts)(like, y), model.length, seen)
        found = found[: len(rows.lengths) - 1]  # The objective's row is taken to be dense.
        return Pattern(rows, [*found, Dense(np.arange(model.length))], seen.curvature())

    def row_lengths(self, number: int) -> np.ndarray:
        """Return how many entries each row of a part may have."""
        part = self.parts[number]
        if isinstance(part, Dense):
            return np.full(self.rows.lengths[number], len(part.variables))
        return np.diff(part.indptr).astype(int)

    @property
    def entry_count(self) -> int:
        return sum(int(self.row_lengths(k).sum()) for k in range(len(self.parts)))

    def matrix(self) -> csr_array:
        """Return the rows' sparse matrix, with a last column for their constant terms.

        An entry is NaN if its value depends on the closures or on the point.
        """
        count = self.entry_count
        if count > MOST_ENTRIES:
            raise InputError(
                f"the constraints have up to {count:,} coefficients, and minimize takes "
                f"{MOST_ENTRIES:,}; give jaxsdp.solve a Problem with sparse data"
            )
        rows = self.rows
        described = zip(self.parts, rows.lengths, rows.is_curved_part, strict=True)
        parts = [
            _listed(part, length, rows.model.length, is_curved)
            for part, length, is_curved in described
        ]
        matrix = scipy.sparse.vstack(parts, "csr", float)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


def _with_known(closures: tuple[Closure, Closure], known: Known) -> tuple[Closure, Closure]:
    """Put the known entries into traced closures, as constants."""

    def merged(leaf: Array, entries: np.ndarray | None) -> Array | np.ndarray:
        if entries is None:
            return leaf
        is_open = np.isnan(entries)
        return jnp.where(is_open, leaf, entries) if is_open.any() else entries

    leaves, tree = jax.tree.flatten(closures)
    return jax.tree.unflatten(tree, map(merged, leaves, known))


def _listed(part: csr_array | Dense, length: int, variables: int, is_curved: bool) -> csr_array:
    """Return one part's rows of `Pattern.matrix`.

    A curved rule is linearised anew at each point, so all of its coefficients are NaN, and each of
    its rows has an unknown constant term.
    """
    if isinstance(part, Dense):
        return filled(part, length, variables + 1)
    if not is_curved:
        return csr_array(part.real)
    constants = filled(Dense(np.zeros(0, int)), length, variables + 1)
    return csr_array((np.full(part.nnz, np.nan), part.indices, part.indptr), part.shape) + constants
