"""Estimate the memory of the dense methods, and refuse a solve that cannot fit."""

from jaxsdp._data.layout import runs
from jaxsdp._data.structure import Structure
from jaxsdp._errors import InputError
from jaxsdp._run.attempts import Context
from jaxsdp._run.options import Options

_COPIES_OF_X = 30  # that a dense method holds
_CLIQUE_SAVING = (
    6  # A block that is split into cliques is held dense in so many times fewer copies.
)
# Up to this order, a block is solved whole after its cliques or its low-rank form have stalled.
_MOST_WHOLE_ORDER = 2000


def _point_bytes(structure: Structure, options: Options) -> float:
    length = sum(block.length * count for block, count in runs(structure.blocks))
    return _COPIES_OF_X * options.itemsize * length


def dense_fits(
    structure: Structure, options: Options, context: Context, in_cliques: bool = False
) -> bool:
    """Say whether the points of a dense method fit in memory. Its factor is not counted."""
    saving = _CLIQUE_SAVING if in_cliques else 1
    return _point_bytes(structure, options) <= saving * context.memory


def has_small_blocks(structure: Structure) -> bool:
    """Say whether all matrix blocks are small enough for a dense method to be a fallback."""
    return all(
        block.size <= _MOST_WHOLE_ORDER for block in structure.blocks if len(block.shape) == 2
    )


def refuse_unless_points_fit(
    structure: Structure, options: Options, context: Context, in_cliques: bool = False
) -> None:
    if not dense_fits(structure, options, context, in_cliques):
        needed = _point_bytes(structure, options)
        raise InputError(
            f"the dense methods would need {needed / 1e9:,.0f} GB of memory for these blocks, and "
            f"there are {context.memory / 1e9:,.0f} GB; "
            "use method 'low_rank', with a sparse C and A"
        )


def refuse_unless_factor_fits(
    needed: float, structure: Structure, context: Context, advice: str = ""
) -> None:
    """Raise an error that ends with the advice, if a factor needs more bytes than there are."""
    if needed > context.memory:
        raise InputError(
            f"method 'factored' would need {needed / 1e9:,.0f} GB of memory for its "
            f"{structure.m:,} constraints, and there are {context.memory / 1e9:,.0f} GB{advice}"
        )
