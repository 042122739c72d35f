"""Plans are data, so these tests check them without compiling anything."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

from experiments import families, hard_cases, ill_posed, layer_models, models
from jaxsdp import InputError, Problem, read_sedumi, solve
from jaxsdp._methods import work
from jaxsdp._presolve.model import Model
from jaxsdp._run.attempts import Condition, Context
from jaxsdp._run.options import check_options
from jaxsdp._run.planner import plan_model, plan_problem
from jaxsdp._solve import _constants
from jaxsdp.cvxpy import JaxSDP
from jaxsdp.cvxpy._program import from_parametric

PLAIN = Context(is_plain=True, is_known=True, memory=24e9)
TRACED = Context(is_plain=False, is_known=False, memory=24e9)
ACCELERATED = Context(is_plain=True, is_known=True, memory=100e9, is_accelerated=True)


def plan(data, context=PLAIN, **options):
    problem = data if isinstance(data, Problem) else Problem(*data)
    checked = check_options(np.dtype(float), **options)
    constants = _constants(problem._values)
    return list(plan_problem(problem._structure, constants, problem._origin, checked, context))


def model_plan(model, context=PLAIN, given=float, dtype=None):
    data, _, _ = model.get_problem_data(JaxSDP(), canon_backend="SCIPY")
    chains = Model(from_parametric(data["param_prob"]).read)
    options = check_options(np.dtype(given), dtype=dtype)._replace(outputs=lambda x, z: (x,))
    return list(plan_model(lambda keeps_norm: chains.chain(False, keeps_norm), options, context))


def methods(attempts):
    """Name the methods in order, without their repeats and the searches for certificates."""
    return [
        each.method.name
        for each in attempts
        if each.method and each.condition is not Condition.WANTS_REPEAT
    ]


def offer(attempts):
    """Return the factor that the first route has chosen."""
    route = attempts[0].route
    return route.method.offer(route.structure)


def chain(m):
    """Return a linear program whose Schur matrix is tridiagonal."""
    A = scipy.sparse.eye_array(m, m + 1) + scipy.sparse.eye_array(m, m + 1, k=1)
    return np.ones(m + 1), A, np.ones(m)


@pytest.fixture(autouse=True)
def nothing_compiles(compilations):
    yield
    assert not compilations


def test_a_small_problem_shares_a_shape_only_in_a_plain_call():
    plain = plan(families.dense(5, 4), PLAIN)
    assert [each.route.structure.m for each in plain] == [80] * 3 + [4] * 3
    assert plain[3].condition is Condition.FALLS_SHORT
    traced = plan(families.dense(5, 4), TRACED)
    expected = ["factored", "factored with another scaling", "a search for a certificate"]
    assert [each.name for each in traced] == expected


def test_a_plan_does_not_depend_on_the_calls_before():
    assert len({tuple(each.name for each in plan(families.dense(5, 4))) for _ in range(40)}) == 1


def test_low_rank_widens_and_then_falls_back():
    attempts = plan(hard_cases.random_cut(500))
    assert methods(attempts) == ["low_rank", "factored"]
    assert np.isfinite(attempts[0].budget.most)
    widths = [each.method.width for each in attempts if each.name.startswith("low_rank")]
    assert len(widths) > 1
    assert widths == sorted(set(widths))


def test_a_traced_call_falls_back_as_long_as_it_can_afford_to():
    assert methods(plan(hard_cases.random_cut(500), TRACED)) == ["low_rank", "factored"]
    attempts = plan(hard_cases.random_cut(5000), TRACED)
    assert methods(attempts) == ["low_rank"]
    assert attempts[0].budget.most == np.inf


@pytest.mark.parametrize(("n", "first"), [(300, "factored"), (1500, "low_rank")])
def test_the_pattern_of_a_dense_cost_must_be_worth_compiling(n, first):
    C, A, b = hard_cases.random_cut(n)
    assert methods(plan((C.toarray(), A, b)))[0] == first


def test_a_trial_must_be_worth_compiling():
    assert methods(model_plan(models.graphical_lasso(25))) == ["factored"]
    assert methods(model_plan(models.sparse_pca(60))) == ["splitting", "factored"]
    assert methods(plan(hard_cases.moments(5))) == ["factored"]


def test_a_traced_model_tries_low_rank_and_no_fallback_tries_it_again():
    C, _, _ = hard_cases.random_cut(500)
    X = cp.Variable((500, 500), PSD=True)
    model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [cp.diag(X) == 1])
    for context in PLAIN, TRACED:
        assert methods(model_plan(model, context)) == ["low_rank", "factored"]


def test_a_squared_norm_is_followed_by_its_cone():
    attempts = model_plan(models.nearest_correlation_by_norm(20))
    later = [each for each in attempts if "norm as a cone" in each.name]
    assert later[0].condition is Condition.FALLS_SHORT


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


def test_an_accelerator_tries_splitting_only_before_a_much_larger_factor():
    medium = families.table1(100, 3000)
    assert methods(plan(medium)) == ["splitting", "factored"]
    assert methods(plan(medium, ACCELERATED)) == ["factored"]
    assert methods(plan(families.table1(300, 20_000), ACCELERATED)) == ["splitting", "factored"]


def test_a_trial_on_an_accelerator_may_take_fewer_steps_since_the_factor_is_cheaper():
    problem = Problem(*families.table1(300, 20_000))
    step = work.splitting_product(problem._structure)
    on_cpu = plan(problem)[0].budget.most / step
    on_accelerator = plan(problem, ACCELERATED)[0].budget.most / step
    assert 100 < on_accelerator < on_cpu / 10


def test_an_accelerator_takes_the_dense_factor_while_it_fits():
    problem = Problem(*chain(3000))
    assert not offer(plan(problem)).dense_order
    assert offer(plan(problem, ACCELERATED)).dense_order == 3000
    assert not offer(plan(problem, ACCELERATED._replace(memory=0.5e9))).dense_order


def test_an_accelerator_takes_the_sparse_factor_for_many_small_parts():
    pairs = scipy.sparse.kron(scipy.sparse.eye_array(10_000), np.ones((1, 2)))
    assert not offer(plan((np.ones(20_000), pairs, np.ones(10_000)), ACCELERATED)).dense_order


def test_an_accelerator_takes_the_dense_factor_for_nql30(dimacs):
    problem = read_sedumi(dimacs / "nql30.mat.gz")
    assert not offer(plan(problem)).dense_order
    attempts = plan(problem, ACCELERATED)
    assert methods(attempts)[0] == "factored"
    assert offer(attempts).dense_order


def test_an_accelerator_takes_the_dense_factor_for_a_batch_of_small_layers():
    model, *_ = layer_models.soft_top_k()
    batch = TRACED._replace(members=256)
    assert not offer(model_plan(model, batch)).dense_order
    attempts = model_plan(model, batch._replace(is_accelerated=True))
    assert methods(attempts) == ["factored"]
    assert offer(attempts).dense_order


def test_an_accelerator_forms_a_moment_matrix_without_the_loop_over_images():
    problem = Problem(*hard_cases.moments(4))
    assert "ImageTerm" in [type(term).__name__ for term in offer(plan(problem)).build().terms]
    assert not offer(plan(problem, ACCELERATED)).build().terms  # The rows are taken as dense.
