"""The two ways to put a program into standard form, and the choice of the smaller one."""

from dataclasses import replace

import numpy as np

from jaxsdp._cones import MATRIX_WORDS
from jaxsdp._presolve.affine import Affine
from jaxsdp._presolve.dual_form import DualForm
from jaxsdp._presolve.matrix import Matrix
from jaxsdp._presolve.primal_form import PrimalForm, Ties, find_ties
from jaxsdp._presolve.program import Program
from jaxsdp._presolve.standard.vanishing import find_vanishing

Form = DualForm | PrimalForm

# Weights that are parameters have all derivatives in the primal form, so it may be this much larger.
_WEIGHT_PREFERENCE = 2
# The sieve finds a model's own faces only in the primal form. That is worth a form of this size, at
# which a step takes about a second, or one that is this many times larger than the dual form.
_FACE_SIZE = 4000
_FACE_PREFERENCE = 2


def with_a_block(program: Program) -> Program:
    """A problem needs one, so a program of equations alone gets the row 1 ≥ 0."""
    if len(program.h) > program.equalities:
        return program
    G = Matrix.stacked([program.G, Matrix.of((1, len(program.c)), [], [], 1.0)])
    return replace(program, G=G, h=Affine.join([program.h, Affine.of([1.0])]), inequalities=1)


def smaller_form(program: Program) -> Form | None:
    """None if that is the dual form, and it would have to divide by weights that are parameters."""
    ties = find_ties(program := with_a_block(program))
    primal_size = ties.size
    dual_size = len(program.c) + program.equalities
    if np.all(program.weights.constant > 0) and program.weights.is_constant.all():
        if primal_size <= dual_size:
            return PrimalForm(program, ties)
        return _form_with_face(program, ties, dual_size) or DualForm(program)
    return PrimalForm(program, ties) if primal_size <= _WEIGHT_PREFERENCE * dual_size + 1 else None


def _form_with_face(program: Program, ties: Ties, dual_size: int) -> PrimalForm | None:
    """The primal form, if it shows that part of a matrix inequality must vanish."""
    has_matrix = any(block.cone in MATRIX_WORDS for block in program.cones)
    if not has_matrix or ties.size > max(_FACE_SIZE, _FACE_PREFERENCE * dual_size):
        return None
    form = PrimalForm(program, ties)
    return form if find_vanishing(form.standard.structure, form.standard.known) else None
