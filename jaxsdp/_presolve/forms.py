"""Choose between the two ways to put a program into standard form.

The primal form makes the program's slacks X, and the dual form makes its variables y. A step costs
what its normal equations cost, so the form in which these are smaller is usually taken.
"""

from dataclasses import replace

from jaxsdp._cones import MATRIX_WORDS
from jaxsdp._presolve.affine import Affine
from jaxsdp._presolve.dual_form import DualForm
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.primal_form import PrimalForm
from jaxsdp._presolve.program import Program
from jaxsdp._presolve.standard.vanishing import find_vanishing
from jaxsdp._presolve.ties import Ties, find_ties

Form = DualForm | PrimalForm

# Weights that are parameters have all their derivatives only in the primal form, so it is taken
# even if it is this many times as large.
_WEIGHT_PREFERENCE = 2
# The sieve finds a model's own faces only in the primal form. That is worth a form of this size, at
# which a step takes about a second, or one that is this many times larger than the dual form.
_FACE_SIZE = 4000
_FACE_PREFERENCE = 2


def with_a_block(program: Program) -> Program:
    """Give a program that has only equalities the row 1 ≥ 0, since a problem needs a block."""
    if len(program.h) > program.equalities:
        return program
    empty_row = Matrix.of((1, len(program.c)), [], [], 1.0)
    G = Matrix.stacked([program.G, empty_row])
    h = Affine.join([program.h, Affine.of([1.0])])
    return replace(program, G=G, h=h, inequalities=1)


def smaller_form(program: Program) -> Form | None:
    """Return the form that is cheaper to solve.

    The dual form divides by the weights, which must be positive constants for that. If they are
    not and the primal form is too large, the result is None. The caller then reads the model again,
    with constant weights.
    """
    program = with_a_block(program)
    ties = find_ties(program)
    dual_size = len(program.c) + program.equalities
    has_dual_form = (program.weights.known > 0).all()
    if not has_dual_form:
        is_small_enough = ties.size <= _WEIGHT_PREFERENCE * dual_size + 1
        return PrimalForm(program, ties) if is_small_enough else None
    if ties.size <= dual_size:
        return PrimalForm(program, ties)
    return _primal_form_with_face(program, ties, dual_size) or DualForm(program)


def _primal_form_with_face(program: Program, ties: Ties, dual_size: int) -> PrimalForm | None:
    """Return the primal form if it is affordable and shows that part of a matrix must vanish."""
    has_matrix = any(block.cone in MATRIX_WORDS for block in program.cones)
    if not has_matrix or ties.size > max(_FACE_SIZE, _FACE_PREFERENCE * dual_size):
        return None
    form = PrimalForm(program, ties)
    return form if find_vanishing(form.standard.structure, form.standard.known) else None
