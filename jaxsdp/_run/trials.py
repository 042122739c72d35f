"""Decide whether a method that may fail is worth a trial before a surer one, and set its budget.

With the chance p that the trial reaches the tolerance, it is made if

    p · (time of the surer method)  >  (1 − p) · (time of a failed trial) + (time of compiling).

Compiling is priced whether or not the program is stored, so the choice is the same on every run.

A method counts its own work at a CPU's prices, whatever the device. So budgets are in those too.
"""

from typing import NamedTuple

import numpy as np

from jaxsdp._core.results import Budget
from jaxsdp._data.layout import runs
from jaxsdp._data.structure import Structure
from jaxsdp._methods import work
from jaxsdp._methods.low_rank.method import LowRank
from jaxsdp._methods.low_rank.quadratics import plan_pattern
from jaxsdp._run.attempts import Context
from jaxsdp._schur.costs import CPU, Prices
from jaxsdp._schur.term_plan import stack_entries

_USUAL_STEPS = 18  # of a factored solve
_TRACED_CALLS = 10  # share the compilation of a traced call, since it is traced to be repeated
_TRIAL_SHARE = 0.12  # of the surer method's time, which a trial may spend whatever its progress

# The chance that splitting reaches the tolerance, from the public problems and the benchmarks.
_SHORT_ROWS_CHANCE = 0.93  # where the rows are nearly coordinates, or are dense
_BARRIER_CHANCE = 0.75  # the same with exponential or power cones
# Long sparse rows usually equate polynomials' coefficients, and such problems have no interior.
_LONG_ROWS_CHANCE = 0.2
_LONG_ROW = 5  # entries of the upper triangle, in the mean
# A row's piece in one block is short up to this many entries. That is one entry of a complex matrix
# that is written as a real one.
_SHORT_PIECE = 2
_SHORT_PIECES_SHARE = 0.9  # of the pieces must be so short

# The steps that a trial of splitting needs in order to show its rate.
_SPLITTING_PRODUCTS = 25
_CHAIN_PRODUCTS = 300  # along chains and grids, where it moves one link at a time


class _LowRankOdds(NamedTuple):
    chance: float  # that the trial reaches the tolerance
    share: float  # of the dense method's time, which the trial may spend
    products: int  # that the trial needs in order to show its rate


_PINNED = _LowRankOdds(chance=0.95, share=0.5, products=1500)  # R stays on the constraints.
_PENALISED = _LowRankOdds(chance=0.5, share=_TRIAL_SHARE, products=5000)  # augmented Lagrangian


def _is_worth_a_trial(
    chance: float, surer: float, trial: float, prices: Prices, context: Context
) -> bool:
    if context.is_known:  # The surer method is compiled only after the trial has failed.
        compiling = (1 - chance) * prices.compiling
    else:
        compiling = prices.compiling / (_TRACED_CALLS * context.members)
    return chance * surer > (1 - chance) * trial + compiling


def splitting_trial(structure: Structure, context: Context) -> Budget | None:
    """Return the budget of splitting before the factored method, or None if it is not tried."""
    prices = context.prices.per_member(context.members)
    factored = _USUAL_STEPS * work.factored_step(structure, prices=prices)
    chance = structure.planned(_splitting_chance)
    unconditional = _TRIAL_SHARE * factored
    if not _is_worth_a_trial(chance, factored, unconditional, prices, context):
        return None
    # The problems for which a CPU takes a sparse factor are the chains and the grids.
    is_chain = not work.factor_offer(structure, prices=CPU).dense_order
    product = work.splitting_product(structure, prices)
    if unconditional < (_CHAIN_PRODUCTS if is_chain else _SPLITTING_PRODUCTS) * product:
        return None
    # The budget buys as many steps at a CPU's prices as it does at the device's.
    in_cpu_prices = work.splitting_product(structure, CPU) / product
    # However well the trial seems to go, it may spend no more than it is likely to save.
    return Budget(free=in_cpu_prices * unconditional, most=in_cpu_prices * chance * factored)


def _splitting_chance(structure: Structure) -> float:
    pattern = structure.geometry.pattern
    has_long_rows = pattern is not None and len(pattern.row) > _LONG_ROW * structure.m
    if has_long_rows and not _has_short_pieces(structure):
        return _LONG_ROWS_CHANCE
    if all(cone.is_symmetric for cone in structure.space.cones):
        return _SHORT_ROWS_CHANCE
    return _BARRIER_CHANCE


def _has_short_pieces(structure: Structure) -> bool:
    """Say whether the rows are long only because they touch many matrix blocks, as in a sum."""
    pattern = structure.geometry.pattern
    assert pattern is not None
    usual_lengths = []
    for _, cone, entries in stack_entries(structure.space, pattern):
        if cone.is_matrix:
            _, lengths = np.unique(entries.row * cone.count + entries.block, return_counts=True)
            usual_lengths.append(np.quantile(lengths, _SHORT_PIECES_SHARE))
    return bool(usual_lengths) and bool(max(usual_lengths) <= _SHORT_PIECE)


def _dense_solve(structure: Structure) -> float:
    """Estimate a CPU's time for the cheaper dense method.

    This plans nothing, since the tables of those methods grow as X does.
    """
    step = sum(
        work.stack_step(count, block.size, CPU)
        for block, count in runs(structure.blocks)
        if len(block.shape) == 2
    )
    # Splitting takes over where the factor would cost more than a few such steps.
    return _USUAL_STEPS * (step + min(CPU.cholesky(structure.m), 3 * step))


def has_large_block(structure: Structure) -> bool:
    """Say whether A is sparse, and one block makes the dense methods slow."""
    if structure.entries is None:
        return False
    is_slow = _dense_solve(structure) > (1 - _PINNED.chance) * CPU.compiling
    largest = max(block.length for block, _ in runs(structure.blocks))
    whole = sum(block.length * count for block, count in runs(structure.blocks))
    return is_slow and 2 * largest > whole


def low_rank_trial(
    structure: Structure, method: LowRank, is_new_pattern: bool, context: Context
) -> Budget | None:
    """Return the budget of the low-rank method before a dense one, or None if it is not tried.

    This is decided at a CPU's prices on every device. The decision sets the shapes of a traced
    answer, which must not depend on the device.

    Args:
        structure: The problem's, with a sparse C.
        method: The first that would be tried.
        is_new_pattern: Whether C's pattern was read from a dense C. It may then differ in every
            call, and each pattern compiles.
        context: That of the call.
    """
    odds = _PINNED if method.pinned else _PENALISED
    dense = _dense_solve(structure)
    budget = odds.share * dense
    saved = dense - CPU.compiling if is_new_pattern else dense
    if not _is_worth_a_trial(odds.chance, saved, budget, CPU, context):
        return None
    if budget < odds.products * structure.planned(plan_pattern).product_cost(method.width):
        return None
    return Budget(free=budget, most=budget)
