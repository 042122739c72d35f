"""Estimate the nanoseconds that one step of each method takes, at the prices of a device."""

import math
from dataclasses import dataclass

import numpy as np

from jaxsdp._backend.functions import Function
from jaxsdp._backend.internals import aval_of
from jaxsdp._cones import Cone
from jaxsdp._cones.metric import Quadratic
from jaxsdp._cones.psd import Semidefinite
from jaxsdp._data.structure import Structure
from jaxsdp._schur.choice import best_offer
from jaxsdp._schur.costs import CPU, Prices
from jaxsdp._schur.curvature import Curvature
from jaxsdp._schur.protocol import Offer

# What an interior step does.
_STEP_PRODUCTS = 13  # of two matrices, for each block
_STEP_PASSES = 40  # over a point
_STEP_OPERATOR_PRODUCTS = 12  # with A or its adjoint

# What a step of splitting does.
_SPLITTING_OPERATOR_PRODUCTS = 4
_DEGREE_KERNELS = 8  # for each degree of its projection's polynomial
_DISJOINT_DEGREE = 3  # of that polynomial, where the rows hardly overlap
_OVERLAPPING_DEGREE = 30
_OVERLAP = 4  # Rows overlap if so many meet in a typical entry of A.

# What an iteration of CG on a smooth problem does.
_HESSIAN_PASSES = 10  # over the largest array of the smooth part
_CG_PASSES = 10  # over a point
_CG_PRODUCTS = 4  # of two matrices for each block, and as many with A or its adjoint

_COMPLEX = 3  # real products in a complex one

# These are a CPU's nanoseconds. On other devices they scale with `Prices.traffic`.
_DENSE_ENTRY = 0.3  # of a dense A, in one product
_SPLITTING_ENTRY = 25.0  # of a point in a step of splitting, mostly for Anderson mixing
_BARRIER_FRAME = 2000.0  # the scaling of one exponential or power cone
_BARRIER_LIFT = 2500.0  # its projection


@dataclass(frozen=True)
class _OfferPlan:
    """A plan for `Structure.planned`. Equal ones share their offer, which takes long to make."""

    members: int
    prices: Prices
    curvature: Curvature | None = None

    def __call__(self, structure: Structure) -> Offer:
        pattern = structure.geometry.pattern
        order = max(structure.m, 1)
        return best_offer(
            structure.space, pattern, order, self.members, self.curvature, self.prices
        )


def factor_offer(
    structure: Structure, members: int = 1, curvature: Curvature | None = None, prices: Prices = CPU
) -> Offer:
    """Return the best way to factor the Schur matrix, for one member of a batch."""
    plan = _OfferPlan(members, prices, curvature)
    # A curvature holds arrays, so it cannot be a key.
    return structure.planned(plan) if curvature is None else plan(structure)


def largest_block(structure: Structure) -> int:
    """Return the order of the largest matrix block, or zero if there is none."""
    return max((cone.size for cone in structure.space.cones if cone.is_matrix), default=0)


def _matrix_work(cone: Cone, decompositions: int, products: int, prices: Prices) -> float:
    """Price so many eigendecompositions and products on each block of a stack."""
    if not cone.is_matrix:
        return 0
    decomposing = decompositions * prices.eigh(cone.size, cone.count)
    multiplying = products * cone.count * 2 * cone.size**3 * prices.flop
    return (decomposing + multiplying) * (1 if cone.has_mirror else _COMPLEX)


def _barrier_cones(structure: Structure) -> int:
    return sum(cone.count for cone in structure.space.cones if not cone.is_symmetric)


def _operator_product(structure: Structure, prices: Prices) -> float:
    """Price one product with A or its adjoint."""
    pattern = structure.geometry.pattern
    if pattern is None:
        return structure.m * structure.space.size * _DENSE_ENTRY * prices.traffic
    return len(pattern.row) * (prices.gather + prices.scatter) / 2


def stack_step(count: int, order: int, prices: Prices) -> float:
    """Price an interior step's work on `count` real matrix blocks of one order."""
    return _matrix_work(Semidefinite(count, order), 1, _STEP_PRODUCTS, prices)


def factored_step(structure: Structure, offer: Offer | None = None, prices: Prices = CPU) -> float:
    """Price an interior step with the offered factor, or else with the best one."""
    if offer is None:
        offer = factor_offer(structure, prices=prices)
    space = structure.space
    cones = _barrier_cones(structure) * _BARRIER_FRAME * prices.traffic
    for cone, form in zip(space.cones, space.quadratics, strict=True):
        bases = 1 if form == Quadratic.NONE else 2  # A Q needs an eigenbasis of its own.
        cones += _matrix_work(cone, bases, bases * _STEP_PRODUCTS, prices)
    passes = _STEP_PASSES * prices.array_pass * space.size
    products = _STEP_OPERATOR_PRODUCTS * _operator_product(structure, prices)
    return prices.step_overhead + offer.cost + cones + passes + products


def _input_entries(functions: tuple[Function, ...]) -> int:
    inputs = (var for function in functions for var in function.jaxpr.invars)
    return sum(math.prod(aval_of(var).shape) for var in inputs)


def hessian_column(functions: tuple[Function, ...], prices: Prices) -> float:
    """Price one of many products with a Hessian, which share the reading of the functions' data."""
    largest = max(function.largest_array for function in functions)
    passes = _HESSIAN_PASSES * prices.array_pass * largest
    return passes + 4 * prices.flop * _input_entries(functions)


def smooth_product(structure: Structure, functions: tuple[Function, ...], prices: Prices) -> float:
    """Price one iteration of CG on a Schur matrix that is not formed."""
    space = structure.space
    hessian = hessian_column(functions, prices) + prices.stream * _input_entries(functions)
    barriers = sum(_matrix_work(cone, 0, _CG_PRODUCTS, prices) for cone in space.cones)
    products = _CG_PRODUCTS * _operator_product(structure, prices)
    passes = _CG_PASSES * prices.array_pass * space.size
    return prices.product_overhead + hessian + barriers + products + passes


def projection_degree(structure: Structure, prices: Prices = CPU) -> float:
    """Price one degree of the polynomial in splitting's projection: a product with AAᵀ."""
    products = 2 * _operator_product(structure, prices)
    return products + prices.array_pass * structure.m + _DEGREE_KERNELS * prices.launch


def bare_splitting_product(structure: Structure, prices: Prices = CPU) -> float:
    """Price one Douglas–Rachford step without its projection. It mostly works in float32."""
    space = structure.space
    matrices = prices.rough_share * sum(_matrix_work(cone, 1, 1, prices) for cone in space.cones)
    barriers = _barrier_cones(structure) * _BARRIER_LIFT * prices.traffic
    passes = _SPLITTING_ENTRY * prices.traffic * (space.size + structure.m)
    products = _SPLITTING_OPERATOR_PRODUCTS * _operator_product(structure, prices)
    return prices.product_overhead + matrices + barriers + passes + products


def _usual_degree(structure: Structure) -> int:
    """Guess the degree of the projection's polynomial from the pattern."""
    pattern = structure.geometry.pattern
    if pattern is None:
        return _OVERLAPPING_DEGREE
    meetings = (np.bincount(pattern.place) ** 2).sum()
    return _OVERLAPPING_DEGREE if meetings > _OVERLAP * len(pattern.place) else _DISJOINT_DEGREE


def splitting_product(structure: Structure, prices: Prices = CPU) -> float:
    """Price one Douglas–Rachford step with its projection."""
    projection = structure.planned(_usual_degree) * projection_degree(structure, prices)
    return bare_splitting_product(structure, prices) + projection
