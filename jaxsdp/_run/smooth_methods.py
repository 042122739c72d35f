"""Choose whether a model with a smooth part solves its Newton equations by a factor or by CG."""

from jaxsdp._data.smooth import SmoothForm
from jaxsdp._data.structure import Structure
from jaxsdp._methods import work
from jaxsdp._methods.factored import SmoothFactored
from jaxsdp._run.attempts import Context

# A factor is the surer way, so it is taken while a step costs less than this many nanoseconds.
# On an accelerator that is a matrix of order 10,000.
_CHEAP_STEP = 5e7

# Where a factor could take over, one solve by CG may cost as much as this many steps with it.
# The factor must compile, and then starts anew.
_FACTOR_STEPS = 2
_FEWEST_PRODUCTS = 300
_MOST_PRODUCTS = 3000


def smooth_methods(
    structure: Structure, smooth: SmoothForm, itemsize: int, context: Context
) -> list[SmoothFactored]:
    """Return the methods in the order in which they are tried."""
    by_factor = SmoothFactored(prices=context.prices, smooth=smooth)
    factor_step = structure.planned(by_factor.cost).step
    # The rest of the solve needs memory too, and a traced call holds that of all its attempts.
    fits = itemsize * structure.planned(by_factor.offer).held <= context.memory / 2
    if fits and factor_step <= _CHEAP_STEP:
        return [by_factor]

    product = work.smooth_product(structure, smooth.functions, context.prices)
    affordable = int(_FACTOR_STEPS * factor_step / product)
    limit = min(max(affordable, _FEWEST_PRODUCTS), _MOST_PRODUCTS) if fits else _MOST_PRODUCTS
    by_cg = SmoothFactored(
        prices=context.prices, smooth=smooth.probed, most_products=limit, may_hand_over=fits
    )
    if not fits:
        return [by_cg]
    return [by_cg, by_factor] if structure.planned(by_cg.cost).step < factor_step else [by_factor]
