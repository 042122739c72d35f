"""The methods, and the choice among them."""

from jaxsdp._backend.machine import device_memory
from jaxsdp._core.method import Method
from jaxsdp._data.structure import Structure
from jaxsdp._errors import InputError
from jaxsdp._methods import work
from jaxsdp._methods.factored import Factored
from jaxsdp._methods.paper import Paper
from jaxsdp._methods.splitting import Splitting
from jaxsdp._methods.splitting.budget import Budget

METHODS: dict[str, Method] = {"factored": Factored(), "splitting": Splitting(), "paper": Paper()}
NAMES = "auto", *METHODS, "low_rank"

_USUAL_STEPS = 18  # of a factored solve
_TRIAL_SHARE = 0.12  # of that solve's cost, which splitting may spend before its rate must show that it will arrive
# A trial must be long enough to show a rate, and the factored solve long enough to be worth compiling two methods.
_LEAST_TRIAL_PRODUCTS, _LEAST_FACTORED_COST = 25, 3e8
_LEAST_SPARSE_TRIAL_PRODUCTS = 300  # along chains and grids, splitting moves one link at a time
_LEAST_BATCH, _USUAL_BATCH = 16, 256  # batches share one plan, so that their answers do not depend on their size


def check_method(name: object) -> None:
    if not isinstance(name, str) or name not in NAMES:
        raise InputError(f"method must be one of {', '.join(map(repr, NAMES))}, got {name!r}")


def choose_methods(name: str, structure: Structure, itemsize: int, members: int) -> tuple[Method, ...]:
    """The methods to try in turn. One that cannot run is refused."""
    if name == "paper" and not all(cone.is_symmetric for cone in structure.space.cones):
        raise InputError("method 'paper' does not cover exponential and power cones; use another method")
    if name not in ("auto", "factored"):
        return (METHODS[name],)
    needed, available = itemsize * structure.planned(work.factor_offer).held, device_memory()
    if name == "factored" and needed > available:
        raise InputError(
            f"method 'factored' would need {needed / 1e9:,.0f} GB of memory for its {structure.m:,} constraints, and "
            f"there are {available / 1e9:,.0f} GB; use method 'splitting'"
        )
    factored = Factored(members=_USUAL_BATCH if members >= _LEAST_BATCH else 1)
    if name == "factored":
        return (factored,)
    if needed > available / 2:
        return (METHODS["splitting"],)
    cost = _USUAL_STEPS * work.factored_step(structure)
    products = _LEAST_SPARSE_TRIAL_PRODUCTS if structure.planned(work.factor_offer).is_sparse else _LEAST_TRIAL_PRODUCTS
    if cost < _LEAST_FACTORED_COST or _TRIAL_SHARE * cost < products * structure.planned(work.splitting_product):
        return (factored,)
    unit = work.bare_splitting_product(structure)
    budget = Budget(int(_TRIAL_SHARE * cost / unit), int(cost / unit), work.projection_degree(structure) / unit)
    return Splitting(budget=budget), factored


def name_of(method: Method) -> str:
    return type(method).__name__.lower()
