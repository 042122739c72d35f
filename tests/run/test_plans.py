"""Plans are data, so they are checked without compiling."""

import numpy as np
import pytest
import scipy.sparse

from experiments import families, hard_cases, ill_posed, models
from jaxsdp import InputError, Problem, solve
from jaxsdp._presolve.model import Model
from jaxsdp._run.attempts import Condition, Context
from jaxsdp._run.options import check_options
from jaxsdp._run.planner import plan_model, plan_problem
from jaxsdp._solve import _constants
from jaxsdp.cvxpy import JaxSDP
from jaxsdp.cvxpy._program import from_parametric

PLAIN = Context(is_plain=True, is_known=True, memory=24e9)
TRACED = Context(is_plain=False, is_known=False, memory=24e9)


def plan(data, context=PLAIN, **options):
    problem = Problem(*data)
    checked = check_options(np.dtype(float), **options)
    return list(
        plan_problem(
            problem._structure, _constants(problem._values), problem._origin, checked, context
        )
    )


def model_plan(model, context=PLAIN, given=float, dtype=None):
    program = from_parametric(
        model.get_problem_data(JaxSDP(), canon_backend="SCIPY")[0]["param_prob"]
    )
    chains = Model(program.read)
    options = check_options(np.dtype(given), dtype=dtype)
    return list(
        plan_model(
            lambda keeps_norm: chains.chain(False, keeps_norm),
            options._replace(outputs=lambda x, z: (x,)),
            context,
        )
    )


def methods(attempts):
    """In order, without their repeats and the searches for certificates."""
    return [
        each.method.name
        for each in attempts
        if each.method and each.condition is not Condition.WANTS_REPEAT
    ]


@pytest.fixture(autouse=True)
def nothing_compiles(compilations):
    yield
    assert not compilations


def test_a_small_problem_shares_a_shape_only_in_a_plain_call():
    plain, traced = (plan(families.dense(5, 4), context) for context in (PLAIN, TRACED))
    assert [each.route.structure.m for each in plain] == [80] * 3 + [4] * 3 and plain[
        3
    ].condition is Condition.FALLS_SHORT
    assert [each.name for each in traced] == [
        "factored",
        "factored with another scaling",
        "a search for a certificate",
    ]


def test_a_plan_does_not_depend_on_the_calls_before():
    assert len({tuple(each.name for each in plan(families.dense(5, 4))) for _ in range(40)}) == 1


def test_low_rank_widens_and_then_falls_back():
    attempts = plan(hard_cases.random_cut(500))
    widths = [each.method.width for each in attempts if each.name.startswith("low_rank")]
    assert (
        methods(attempts) == ["low_rank", "factored"]
        and widths == sorted(set(widths))
        and len(widths) > 1
    )
    assert np.isfinite(attempts[0].budget.most)


def test_a_traced_call_falls_back_as_long_as_it_can_afford_to():
    assert methods(plan(hard_cases.random_cut(500), TRACED)) == ["low_rank", "factored"]
    (attempt, *_) = attempts = plan(hard_cases.random_cut(5000), TRACED)
    assert methods(attempts) == ["low_rank"] and attempt.budget.most == np.inf


@pytest.mark.parametrize(("n", "first"), [(300, "factored"), (1500, "low_rank")])
def test_the_pattern_of_a_dense_cost_must_be_worth_compiling(n, first):
    C, A, b = hard_cases.random_cut(n)
    assert methods(plan((C.toarray(), A, b)))[0] == first


def test_a_trial_must_be_worth_compiling():
    assert methods(model_plan(models.graphical_lasso(25))) == ["factored"]
    assert methods(model_plan(models.sparse_pca(60))) == ["splitting", "factored"]
    assert methods(plan(hard_cases.moments(5))) == ["factored"]


def test_a_traced_model_tries_low_rank_and_no_fallback_tries_it_again():
    import cvxpy as cp

    C = hard_cases.random_cut(500)[0]
    X = cp.Variable((500, 500), PSD=True)
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [cp.diag(X) == 1])
    assert (
        methods(model_plan(model, TRACED)) == methods(model_plan(model)) == ["low_rank", "factored"]
    )


def test_a_squared_norm_is_followed_by_its_cone():
    later = [
        each
        for each in model_plan(models.nearest_correlation_by_norm(20))
        if "norm as a cone" in each.name
    ]
    assert later and later[0].condition is Condition.FALLS_SHORT


def test_what_cannot_fit_is_refused_at_once():
    n = 25_000
    data = scipy.sparse.eye_array(n), scipy.sparse.coo_array(([1.0], ([0], [0])), (1, n * n)), [1.0]
    with pytest.raises(InputError, match="would need 150 GB"):
        plan(data, method="factored")
    with pytest.raises(InputError, match="rank=20000 does not fit"):
        plan(data, method="low_rank", rank=20_000)
    assert plan(hard_cases.random_cut(100), method="low_rank", rank=40)[-1].method.width == 40


def test_a_wrong_precision_is_named():
    with pytest.raises(InputError, match="dtype must be 'float32' or 'float64'"):
        solve(Problem([1.0], [[1.0]], [1.0]), dtype="half")


@pytest.mark.parametrize("given", [np.float32, np.float64])
@pytest.mark.parametrize("working", [np.float32, np.float64])
def test_a_model_is_tried_on_its_face_in_every_precision(given, working):
    case = ill_posed.rotated(ill_posed.duality_gap(2), 0)
    attempts = model_plan(ill_posed.as_model(case), given=given, dtype=working)
    assert any(each.name.endswith("on a face") for each in attempts)


def test_a_face_is_not_tried_again_after_the_sieve():
    names = [each.name for each in plan(ill_posed.duality_gap(2)[:3])]
    assert names[0].endswith("sieved")
    assert not any(name.endswith("on a face") for name in names)
