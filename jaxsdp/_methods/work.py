"""What the methods' steps cost, in the nanoseconds of `costs`. Counting work and not seconds makes choices repeat."""

import math

import numpy as np

from jaxsdp._backend.functions import Function
from jaxsdp._backend.internals import aval_of
from jaxsdp._cones import Cone
from jaxsdp._cones.metric import Quadratic
from jaxsdp._cones.psd import Semidefinite
from jaxsdp._data.structure import Structure
from jaxsdp._schur.costs import EIGH_CUBE, EIGH_SQUARE, FLOP, GATHER, PASS, SCATTER, STREAM
from jaxsdp._schur.curvature import Curvature
from jaxsdp._schur.normal import best_offer
from jaxsdp._schur.protocol import Offer

_STEP_OVERHEAD = 3e5  # nanoseconds of an interior step's many tiny kernels
_PRODUCT_OVERHEAD = 5e4  # the same for a step of splitting
_STEP_PRODUCTS = 13  # of two matrices, for each block
_STEP_PASSES = 40  # over a point, in an interior step
_PRODUCT_PASSES = 25  # the same in a step of splitting, mostly for Anderson mixing
_STEP_OPERATOR_PRODUCTS = 12  # with A or its adjoint, in an interior step
_SPLITTING_OPERATOR_PRODUCTS = 4  # the same in a step of splitting
_USUAL_DEGREES = 3, 30  # of splitting's projection, where the rows hardly overlap and where they do
_OVERLAP = 4  # rows that meet in a typical entry of A
_COMPLEX = 3  # real products in a complex one
_ROUGH = 0.6  # the time of float32, in which splitting mostly works
_BARRIER_FRAME = 2000.0  # nanoseconds for the scaling of one exponential or power cone
_BARRIER_LIFT = 2500.0  # the same for its projection
_HESSIAN_PASSES = 10  # over the largest array of a smooth part, in one product with its Hessian
_CG_PASSES = 10  # over a point, in one iteration of CG


def factor_offer(
    structure: Structure, members: int = 1, curvature: Curvature | None = None
) -> Offer:
    return best_offer(
        structure.space, structure.geometry.pattern, max(structure.m, 1), members, curvature
    )


def _matrix_work(cone: Cone, decompositions: int, products: int) -> float:
    if not cone.is_matrix:
        return 0
    n = cone.size
    each = decompositions * (EIGH_CUBE * n**3 + EIGH_SQUARE * n**2) + products * 2 * n**3 * FLOP
    return cone.count * each * (1 if cone.has_mirror else _COMPLEX)


def block_step(order: int) -> float:
    """A factored step's work on one real matrix block."""
    return _matrix_work(Semidefinite(1, order), 1, _STEP_PRODUCTS)


def largest_block(structure: Structure) -> int:
    return max((cone.size for cone in structure.space.cones if cone.is_matrix), default=0)


def _operator_product(structure: Structure) -> float:
    pattern = structure.geometry.pattern
    return (
        structure.m * structure.space.size * 0.3
        if pattern is None
        else len(pattern.row) * (GATHER + SCATTER) / 2
    )


def factored_step(structure: Structure, offer: Offer | None = None) -> float:
    space = structure.space
    cones = sum(
        _matrix_work(
            cone, 1 + (form != Quadratic.NONE), _STEP_PRODUCTS * (1 + (form != Quadratic.NONE))
        )
        + (not cone.is_symmetric) * cone.count * _BARRIER_FRAME
        for cone, form in zip(space.cones, space.quadratics, strict=True)
    )
    rest = (
        _STEP_OVERHEAD
        + _STEP_PASSES * PASS * space.size
        + _STEP_OPERATOR_PRODUCTS * _operator_product(structure)
    )
    return (offer or structure.planned(factor_offer)).cost + cones + rest


def _input_entries(functions: tuple[Function, ...]) -> int:
    return sum(
        math.prod(aval_of(var).shape) for function in functions for var in function.jaxpr.invars
    )


def hessian_column(functions: tuple[Function, ...]) -> float:
    """One of many products with a Hessian, which share the reading of the functions' data."""
    largest = max(function.largest_array for function in functions)
    return _HESSIAN_PASSES * PASS * largest + 4 * FLOP * _input_entries(functions)


def smooth_product(structure: Structure, functions: tuple[Function, ...]) -> float:
    """One iteration of CG on a Schur matrix that is not formed."""
    space = structure.space
    hessian = hessian_column(functions) + STREAM * _input_entries(functions)
    barriers = sum(_matrix_work(cone, 0, 4) for cone in space.cones) + 4 * _operator_product(
        structure
    )
    return _PRODUCT_OVERHEAD + hessian + barriers + _CG_PASSES * PASS * space.size


def projection_degree(structure: Structure) -> float:
    """One product with AAᵀ."""
    return 2 * _operator_product(structure) + PASS * structure.m


def bare_splitting_product(structure: Structure) -> float:
    """One Douglas–Rachford step without its projection."""
    space = structure.space
    cones = sum(
        _ROUGH * _matrix_work(cone, 1, 1) + (not cone.is_symmetric) * cone.count * _BARRIER_LIFT
        for cone in space.cones
    )
    passes = _PRODUCT_PASSES * (space.size + structure.m)
    return (
        _PRODUCT_OVERHEAD
        + cones
        + passes
        + _SPLITTING_OPERATOR_PRODUCTS * _operator_product(structure)
    )


def splitting_product(structure: Structure) -> float:
    """One Douglas–Rachford step, with a guess of its projection's degree."""
    pattern = structure.geometry.pattern
    overlaps = pattern is None or (np.bincount(pattern.place) ** 2).sum() > _OVERLAP * len(
        pattern.place
    )
    return bare_splitting_product(structure) + _USUAL_DEGREES[bool(overlaps)] * projection_degree(
        structure
    )
