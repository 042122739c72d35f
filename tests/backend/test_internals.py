"""One test for each private or experimental interface of JAX that jaxsdp uses."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsdp._backend import internals
from jaxsdp._backend.internals import Primitive
from jaxsdp._backend.jaxprs import all_equations
from tests import children

X = np.array([1.0, 2, 3])
PRIVATE = re.compile(
    r"jax\.(_src|core|extend|experimental|interpreters)\b|from jax import .*\b(core|extend)\b"
    r"|jaxlib\.(?!version|__version__)|\.manual_axis_type|\.debug_info|\.source_info|get_bind_params"
)


def last_equation(function):
    return jax.make_jaxpr(function)(X).eqns[-1]


def test_no_other_module_uses_a_private_interface():
    package = children.ROOT / "jaxsdp"
    paths = set(package.rglob("*.py")) - {package / "_backend" / "internals.py"}
    assert [path.name for path in sorted(paths) if PRIVATE.search(path.read_text("utf-8"))] == []


def test_open_jaxpr_and_eval_jaxpr():
    jaxpr, constants = internals.open_jaxpr(jax.make_jaxpr(lambda x: x * X)(X))
    assert isinstance(jaxpr, internals.Jaxpr) and len(jaxpr.constvars) == len(jaxpr.invars) == 1
    np.testing.assert_array_equal(internals.eval_jaxpr(jaxpr, constants, X)[0], X**2)


def test_jaxpr_replace_with_new_variables():
    jaxpr, _ = internals.open_jaxpr(jax.make_jaxpr(lambda x: x * 2.0)(X))
    (eqn,) = jaxpr.eqns
    assert isinstance(eqn.invars[1], internals.Literal)
    factor = internals.Var(internals.aval_of(eqn.invars[1]))
    changed = eqn.replace(invars=[eqn.invars[0], factor])
    jaxpr = jaxpr.replace(constvars=[], invars=[factor, *jaxpr.invars], eqns=[changed])
    np.testing.assert_array_equal(internals.eval_jaxpr(jaxpr, [], 5.0, X)[0], 5 * X)


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint])
def test_calls_bind_and_in_place_of(wrap):
    eqn = last_equation(wrap(lambda x: jnp.sin(x)))
    assert eqn.primitive.name in internals.CALLS
    other = internals.in_place_of(eqn.params["jaxpr"], jax.make_jaxpr(jnp.cos)(X))
    np.testing.assert_allclose(internals.bind(eqn, [X], {"jaxpr": other})[0], np.cos(X))


def test_composite_name_and_expand_composite():
    def root(x):
        return lax.custom_root(lambda y: y - x, x, lambda f, y: 2 * x, lambda _, v: v)

    eqn = last_equation(root)
    assert internals.composite_name(last_equation(jnp.sin)) is None
    if internals.composite_name(eqn) is None:
        assert eqn.primitive.name == "custom_jvp_call"
    else:
        (result,) = internals.expand_composite(eqn, [X] * len(eqn.invars))
        np.testing.assert_array_equal(result, 2 * X)


def test_file_of_and_place_of_rule():
    forward = jax.custom_jvp(lambda x: x)
    forward.defjvp(lambda primals, tangents: (primals[0], tangents[0]))
    reverse = jax.custom_vjp(lambda x: x)
    reverse.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    for function, name in (forward, "custom_jvp_call"), (reverse, "custom_vjp_call"):
        eqn = last_equation(function)
        assert eqn.primitive.name == name
        rule_file, _ = internals.place_of_rule(eqn)
        assert rule_file == __file__
        assert internals.file_of(eqn.params["call_jaxpr"]) == __file__


def test_parameters_of():
    def function(x):
        noise = jax.random.normal(jax.random.key(0), (3,))
        total = lax.reduce(noise, 0.0, lambda a, b: a + 2 * b, (0,))
        return lax.scan(lambda carry, entry: (carry + entry, None), total, x)[0]

    for eqn in all_equations(jax.make_jaxpr(function)(X)):
        parameters = internals.parameters_of(eqn)
        own = [value for value in parameters.values() if not isinstance(value, internals.AnyJaxpr)]
        assert " at 0x" not in repr(own)


def test_line_of_and_at_line_of():
    eqn = last_equation(lambda x: lax.sin(x))
    assert internals.line_of(eqn).startswith(__file__)

    def elsewhere(x):
        with internals.at_line_of(eqn):
            return lax.cos(x)

    assert internals.line_of(last_equation(elsewhere)) == internals.line_of(eqn)


def test_tracer_and_value_behind():
    seen = []

    def look(x):
        assert isinstance(x, internals.Tracer)
        seen.append(internals.value_behind(x))
        return x.sum()

    for transform in jax.grad, jax.vmap, jax.jit:
        transform(look)(jnp.asarray(X))
    np.testing.assert_array_equal(seen[:2], [X, X])
    assert not isinstance(seen[2], jax.Array)


def test_transformations_of():
    counts = []

    def look(x, y):
        counts.append(len(internals.transformations_of([x, 2 * x, y, X])))
        return x * y

    jax.grad(look, (0, 1))(1.0, 2.0)
    jax.grad(jax.grad(look), 1)(1.0, 2.0)
    jax.hessian(look)(1.0, 2.0)
    assert counts == [1, 2, 2]


def test_eval_context():
    def known(x):
        with internals.eval_context():
            total = float(jnp.ones(2).sum())
        return x + total

    assert jax.jit(known)(1.0) == 3


def test_varying_axes():
    seen = []
    mesh = jax.sharding.Mesh(jax.devices()[:1], "batch")

    def look(x):
        seen.append(internals.varying_axes(jax.typeof(x)))
        return x

    jax.shard_map(look, mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"))(X)
    assert seen == [{"batch"}]
    assert not internals.varying_axes(jax.typeof(X))


def doubling(lower):
    """Define a primitive that doubles its first argument and ignores its second."""
    primitive = Primitive("doubling")
    primitive.multiple_results = True
    primitive.def_impl(lambda x, _: [2 * x])
    primitive.def_abstract_eval(lambda x, _: [internals.ShapedArray(x.shape, x.dtype)])

    def jvp(primals, tangents):
        (value,) = primitive.bind(*primals)
        if internals.is_zero_tangent(tangents[0]):
            return [value], [internals.zero_tangent(value)]
        return [value], primitive.bind(tangents[0], primals[1])

    def transpose(cotangents, x, other):
        assert internals.is_linear_input(x) and not internals.is_linear_input(other)
        return [2 * cotangents[0], None]

    def batch(_, arrays, axes):
        return primitive.bind(*arrays), [axes[0]]

    internals.define_rules(primitive, batch=batch, jvp=jvp, transpose=transpose, lower=lower)
    return lambda x, other: primitive.bind(x, other)[0]


def test_define_rules_and_symbolic_tangents():
    double = doubling(None)
    np.testing.assert_array_equal(jax.vmap(jax.grad(double))(X, X), [2, 2, 2])
    assert jax.grad(double, 1)(1.0, 1.0) == 0


def test_lower_function_and_what_a_lowering_is_for():
    seen = []

    def lower(context, *arrays):
        platforms = internals.lowering_platforms(context)
        is_for_one_device = internals.lowers_for_one_device(context)
        seen.append((platforms, is_for_one_device, internals.lowers_for_export(context)))
        return internals.lower_function(context, lambda x, _: [2 * x], arrays)

    double = jax.jit(doubling(lower))
    np.testing.assert_array_equal(double(X, X), 2 * X)
    jax.export.export(double, platforms=["tpu"])(X, X)
    assert seen == [((jax.export.default_export_platform(),), True, False), (("tpu",), True, True)]


def test_lower_callback():
    def lower(context, *arrays):
        return internals.lower_callback(context, lambda x, _: (2 * x,), arrays)

    double = doubling(lower)
    np.testing.assert_array_equal(jax.jit(double)(X, X), 2 * X)


def test_without_tracebacks(request):
    def text():
        return jax.jit(lambda x: jnp.sin(x)).lower(X).as_text(debug_info=True)

    # The command turns tracebacks off for its process, and its tests may have run in this one.
    limit = jax.config.jax_traceback_in_locations_limit
    request.addfinalizer(lambda: jax.config.update("jax_traceback_in_locations_limit", limit))
    jax.config.update("jax_traceback_in_locations_limit", 10)
    with internals.without_tracebacks():
        assert __file__ not in text()
    assert __file__ in text()


def test_without_jax_cache():
    with internals.without_jax_cache():
        assert jax.config.jax_persistent_cache_min_compile_time_secs == np.inf


def test_serialize_program_and_load_program():
    entry = internals.serialize_program(jax.jit(jnp.sin).lower(X).compile())
    program = internals.load_program(pickle.loads(pickle.dumps(entry)), jax.devices()[0])
    np.testing.assert_allclose(program(X), np.sin(X))


def test_new_cpu_device():
    device = internals.new_cpu_device()
    assert device.client is not jax.devices("cpu")[0].client
    np.testing.assert_array_equal(jax.device_put(X, device) + 1, X + 1)


@pytest.mark.parametrize("transposes", [False, True])
def test_lapack_solve(transposes):
    upper = np.triu(np.arange(1.0, 10).reshape(3, 3))
    rows = np.stack([X, X**2])
    with jax.default_device(jax.devices("cpu")[0]):
        jnp.linalg.cholesky(np.eye(1))  # JAX loads LAPACK now.
        found = internals.lapack_solve(upper, jnp.asarray(rows), transposes)
    np.testing.assert_allclose(found @ (upper.T if transposes else upper), rows, atol=1e-14)


def test_bcoo_and_is_sparse():
    matrix = internals.bcoo(jnp.array([5.0]), jnp.array([[0, 1]]), (2, 2))
    np.testing.assert_array_equal(matrix.todense(), [[0, 5], [0, 0]])
    assert internals.is_sparse(matrix, "BCOO") and internals.is_sparse(matrix, "JAXSparse")
    assert not internals.is_sparse(X, "BCOO")
