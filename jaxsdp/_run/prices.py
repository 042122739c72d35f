"""What the planner weighs: memory, the time of a solve, and the time of compiling. Times are in the units of `costs`.

A method goes on trial where its likely gain outweighs its trial and its compilation. Compiling is priced whether or
not its program is stored, so the choice is the same on every run.
"""

import numpy as np

from jaxsdp._core.results import Budget
from jaxsdp._data.layout import runs
from jaxsdp._data.structure import Structure
from jaxsdp._errors import InputError
from jaxsdp._methods import work
from jaxsdp._methods.low_rank import sizing
from jaxsdp._methods.low_rank.method import LowRank
from jaxsdp._methods.low_rank.quadratics import plan_pattern
from jaxsdp._methods.low_rank.sparse_slack import level_sizes
from jaxsdp._run.attempts import Context
from jaxsdp._run.options import Options
from jaxsdp._schur.costs import CHOLESKY_FLOP, CPU
from jaxsdp._schur.term_plan import stack_entries

_COMPILING = 4e9  # nanoseconds for one more method
_TRACED_CALLS = (
    10  # over which a traced call's compilation is spread, since it is traced to be repeated
)
_USUAL_STEPS = 18  # of a factored solve
_COPIES_OF_X = 30  # that a dense method holds
_CLIQUE_SAVING = (
    6  # a block that is split into cliques is held dense in this many times fewer copies
)

# The chance that a trial arrives, from the public problems and the models of the benchmarks.
_SHORT_ROWS_CHANCE = 0.93  # splitting, where the rows are nearly coordinates or are dense
_BARRIER_CHANCE = 0.75  # the same with exponential or power cones
_LONG_ROWS_CHANCE = (
    0.2  # splitting on sparse long rows, which mostly match coefficients and leave no interior
)
_PINNED_CHANCE = 0.95  # low rank, where R stays on the constraints
_PENALTY_CHANCE = 0.5  # low rank, by an augmented Lagrangian
_LONG_ROW = 5  # entries of the upper triangle, in the mean
_SHORT_PIECE = (
    2  # entries of a row in one block: one entry of a complex matrix that is written as a real one
)
_MOST_PIECES = 0.9  # the share that must be so short

_CHAIN = 10  # times as long as it is wide

_TRIAL_SHARE = 0.12  # of the other method's time, which a trial may spend whatever its progress
_PINNED_SHARE = 0.5  # the same where it hardly ever fails

# The products that a trial needs in order to show a rate.
_SPLITTING_PRODUCTS = 25
_CHAIN_PRODUCTS = 300  # splitting along chains and grids, where it moves one link at a time
_PINNED_PRODUCTS = 1500
_PENALTY_PRODUCTS = 5000


def _is_worth_a_trial(
    chance: float, other: float, trial: float, context: Context, compiling: float = CPU.compiling
) -> bool:
    """Python compiles the other method only after a trial has failed, and a traced call compiles both."""
    compiling = (
        (1 - chance) * compiling
        if context.is_known
        else compiling / (_TRACED_CALLS * context.members)
    )
    return chance * other > (1 - chance) * trial + compiling


def _has_short_pieces(structure: Structure) -> bool:
    """Whether the rows are long only because they touch many matrix blocks, as those of a sum of matrices are."""
    pattern = structure.geometry.pattern
    assert pattern is not None
    stacks = [
        (cone, entries)
        for _, cone, entries in stack_entries(structure.space, pattern)
        if cone.is_matrix
    ]
    pieces = [
        np.unique(entries.row * cone.count + entries.block, return_counts=True)[1]
        for cone, entries in stacks
    ]
    return bool(pieces) and all(
        np.quantile(lengths, _MOST_PIECES) <= _SHORT_PIECE for lengths in pieces
    )


def splitting_trial(structure: Structure, context: Context) -> Budget | None:
    prices = context.prices.per_member(context.members)
    offer = work.factor_offer(structure, prices=prices)
    factored = _USUAL_STEPS * work.factored_step(structure, offer, prices)
    pattern = structure.geometry.pattern
    chance = (
        _SHORT_ROWS_CHANCE
        if all(cone.is_symmetric for cone in structure.space.cones)
        else _BARRIER_CHANCE
    )
    if (
        pattern is not None
        and len(pattern.row) > _LONG_ROW * structure.m
        and not structure.planned(_has_short_pieces)
    ):
        chance = _LONG_ROWS_CHANCE
    if not _is_worth_a_trial(
        chance, factored, trial := _TRIAL_SHARE * factored, context, prices.compiling
    ):
        return None
    products = (
        _SPLITTING_PRODUCTS if structure.planned(work.factor_offer).dense_order else _CHAIN_PRODUCTS
    )
    # However well it seems to go, it may spend no more than it is likely to save.
    product = work.splitting_product(structure, prices)
    scale = work.splitting_product(structure) / product
    return Budget(scale * trial, scale * chance * factored) if trial >= products * product else None


def _dense_solve(structure: Structure) -> float:
    """About what the cheaper dense method takes. It plans nothing, since their tables grow as X does."""
    step = sum(
        work.stack_step(count, block.size, CPU)
        for block, count in runs(structure.blocks)
        if len(block.shape) == 2
    )
    return _USUAL_STEPS * (step + min(CHOLESKY_FLOP * structure.m**3 / 3, 3 * step))


def has_large_block(structure: Structure) -> bool:
    """Whether one block makes the dense methods dear, and A is sparse."""
    lengths = np.array([(block.length, count) for block, count in runs(structure.blocks)], float)
    is_dear = _dense_solve(structure) > (1 - _PINNED_CHANCE) * _COMPILING
    return (
        structure.entries is not None
        and is_dear
        and 2 * lengths[:, 0].max() > lengths.prod(1).sum()
    )


def low_rank_trial(
    structure: Structure, method: LowRank, is_new_pattern: bool, context: Context
) -> Budget | None:
    """A pattern that is read from a dense cost may differ in every call, and each compiles."""
    chance, share, products = (
        (_PINNED_CHANCE, _PINNED_SHARE, _PINNED_PRODUCTS)
        if method.pinned
        else (_PENALTY_CHANCE, _TRIAL_SHARE, _PENALTY_PRODUCTS)
    )
    dense = _dense_solve(structure)
    is_worth_it = _is_worth_a_trial(
        chance, dense - is_new_pattern * _COMPILING, trial := share * dense, context
    )
    return (
        Budget(trial, trial)
        if is_worth_it
        and trial >= products * structure.planned(plan_pattern).product_cost(method.width)
        else None
    )


def _point_bytes(structure: Structure, itemsize: int) -> float:
    return (
        _COPIES_OF_X
        * itemsize
        * sum(block.length * count for block, count in runs(structure.blocks))
    )


def dense_fits(structure: Structure, itemsize: int, context: Context) -> bool:
    return _point_bytes(structure, itemsize) <= context.memory


def prefers_cliques(structure: Structure, itemsize: int, context: Context) -> bool:
    return _point_bytes(
        structure, itemsize
    ) <= _CLIQUE_SAVING * context.memory and sizing.is_banded(structure)


def refuse_unless_points_fit(
    structure: Structure, options: Options, context: Context, may_split: bool = False
) -> None:
    if (needed := _point_bytes(structure, options.itemsize)) > context.memory * (
        _CLIQUE_SAVING if may_split else 1
    ):
        raise InputError(
            f"the dense methods would need {needed / 1e9:,.0f} GB of memory for these blocks, and there are "
            f"{context.memory / 1e9:,.0f} GB; use method 'low_rank', with a sparse C and A"
        )


def factor_bytes(structure: Structure, options: Options, context: Context) -> float:
    return options.itemsize * work.factor_offer(structure, prices=context.prices).held


def factor_speeds_steps(structure: Structure) -> bool:
    """Rotations and phases vary smoothly over a graph, and a factor finds such moves at once.

    The signs of a cut are disordered. There a factor saves fewer products than its solves cost, except along a chain.
    """
    pattern = structure.planned(plan_pattern)
    levels = structure.planned(level_sizes)
    is_cut = not pattern.graph.ends.size and not any(
        block.cone == "hermitian" for block in structure.blocks
    )
    return not is_cut or len(levels) > _CHAIN * levels.max()
