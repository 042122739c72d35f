"""A caller's function keeps its meaning in float64, and never shares a name with another."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsdp import spectral
from jaxsdp._backend.functions import Function
from jaxsdp._backend.internals import Primitive

# These have few digits, so that float32 holds them exactly.
DATA = np.float32([[2, 0.5, -0.25], [0.5, 3, 0.75], [-0.25, 0.75, 4]])
POINT = np.array([0.3, 0.7, 1.1])


@pytest.fixture(autouse=True)
def default_promotion():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def traced(function):
    """Trace a function as a float32 program would, for a solve in float64."""
    with jax.enable_x64(False):
        like = jax.ShapeDtypeStruct((3,), np.float32)
        return Function.trace(function, like, dtype=np.float64)


def with_reverse_rule(slope):
    """Return x³ with a `custom_vjp` that gives it the derivative slope·x²."""
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (slope * cotangent * x**2,))
    return cube


def with_forward_rule(slope):
    """Return eˣ with a `custom_jvp` that gives it the derivative slope·eˣ."""
    exp = jax.custom_jvp(jnp.exp)
    exp.defjvps(lambda tangent, value, _: slope * tangent * value)
    return exp


def root(data, x, slope=1.0):
    """Solve slope·y = x − data[0] by `custom_root`, whose rule calls the caller's functions."""
    shifted = jax.jit(lambda x: x - data[0])

    def equation(y):
        return slope * y - shifted(x)

    return lax.custom_root(equation, x, lambda f, y: y - f(y), lambda _, v: v)


SPELLINGS = {
    "products": lambda data, x: jnp.einsum("ij,j->i", data, x) * lax.dot(data, x),
    "carry": lambda data, x: lax.scan(lambda c, row: (jnp.sin(c + row * x), c), data[0], data)[0],
    "branch": lambda data, x: lax.cond(x[0] > 0, lambda: jnp.exp(x), lambda: data[0]),
    "scatter": lambda data, x: jnp.asarray(data[0]).at[jnp.array([0, 2])].add(x[:2] ** 3),
    "cast": lambda data, x: x.astype(data.dtype) ** 3,
    "checkpoint": lambda data, x: jax.checkpoint(jnp.cos, policy=lambda *_, **__: True)(x),
    "library rules": lambda data, x: jax.nn.softplus(x) * jax.nn.relu(x) + jax.nn.logsumexp(x),
    "linear solve": lambda data, x: jnp.linalg.solve(data + jnp.diag(x), x),
    "spectral": lambda data, x: spectral.entropy(data + jnp.diag(x)),
    "complex": lambda data, x: abs(jnp.fft.fft(x + 1j * data[0])),
    "sorted data": lambda data, x: (x - jnp.sort(data[0]) - jnp.quantile(data, 0.5)) ** 3,
    "search": lambda data, x: jnp.take(x, jnp.searchsorted(data[2], 0.5)) ** 3,
    "forward rule": lambda data, x: with_forward_rule(1)(x * data[0]),
    "reverse rule": lambda data, x: with_reverse_rule(3)(x * data[0]),
    "root": lambda data, x: root(data, x) ** 3,
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_float32_function_runs_in_float64(name):
    function, closure = traced(lambda x: SPELLINGS[name](DATA, x).sum())

    def derivatives(total):
        return total(POINT), jax.grad(total)(POINT), jax.jacrev(jax.grad(total))(POINT)

    found = jax.jit(lambda: derivatives(lambda x: function(closure, x)[0]))()
    exact = jax.jit(lambda: derivatives(lambda x: SPELLINGS[name](DATA.astype(float), x).sum()))()
    for part, expected in zip(found, exact, strict=True):
        np.testing.assert_allclose(part, expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("name", sorted(SPELLINGS.keys() - {"spectral"}))
def test_ordinary_functions_have_a_lasting_name(name):
    first, second = (traced(lambda x: SPELLINGS[name](DATA, x))[0] for _ in range(2))
    assert first == second
    assert pickle.dumps(first) == pickle.dumps(second)


def test_a_reverse_rule_serves_forward_mode():
    function, closure = traced(with_reverse_rule(5))
    _, (tangent,) = jax.jvp(partial(function, closure), (POINT,), (np.ones(3),))
    np.testing.assert_allclose(tangent, 5 * POINT**2, rtol=1e-14)


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_a_key_gives_the_callers_numbers(make_key):
    names = set()
    for seed in range(2):
        with jax.enable_x64(False):
            key = make_key(seed)
            expected = np.asarray(jax.random.normal(key, (3,)))
        function, closure = traced(lambda x, key=key: x + jax.random.normal(key, (3,)))
        np.testing.assert_allclose(function(closure, np.zeros(3))[0], expected, rtol=1e-6)
        names.add(pickle.dumps(function))
    assert len(names) == 1


def test_debugging_runs_only_when_asked():
    seen = []

    def watched(x):
        jax.debug.callback(seen.append, x)
        return 2 * x

    function, closure = traced(watched)
    function(closure, POINT)
    assert pickle.dumps(function) == pickle.dumps(traced(lambda x: 2 * x)[0])
    function.print_at(closure, POINT)
    jax.effects_barrier()
    np.testing.assert_allclose(seen, [POINT], rtol=1e-6)


def with_inner_rule(slope):
    """Return eˣ with a rule in which `slope` shows only in the second derivative."""
    outer = jax.custom_jvp(jnp.exp)
    outer.defjvps(lambda tangent, _, x: tangent * with_forward_rule(slope)(x))
    return outer


@pytest.mark.parametrize(
    "make",
    [
        with_forward_rule,
        with_reverse_rule,
        with_inner_rule,
        lambda scale: jax.jit(with_forward_rule(scale * DATA[0])),
        lambda scale: partial(root, scale * DATA),
        lambda scale: partial(root, DATA, slope=scale),
    ],
)
def test_another_rule_or_inner_array_is_another_function(make):
    first, first_closure = traced(make(1.0))
    second, second_closure = traced(make(2.0))

    def derivatives(function):
        slopes = jax.jacfwd(lambda x: function(second_closure, x)[0])
        return function(second_closure, POINT), slopes(POINT), jax.jacfwd(slopes)(POINT)

    # Equal functions share programs, so they must agree on one closure.
    assert jax.tree.structure(first_closure) == jax.tree.structure(second_closure)
    agree = jax.tree.all(jax.tree.map(np.allclose, derivatives(first), derivatives(second)))
    assert agree or first != second


def test_a_rule_is_fixed_when_the_function_is_traced():
    slopes = [3.0]
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (slopes[0] * cotangent * x**2,))
    function, closure = traced(cube)
    slopes[0] = 7.0
    found = jax.grad(lambda x: function(closure, x)[0].sum())(POINT)
    np.testing.assert_allclose(found, 3 * POINT**2)


def test_a_parameter_of_an_unknown_type_is_never_stored():
    class Table:
        def __repr__(self):
            return "Table"

    lookup = Primitive("lookup")
    lookup.def_abstract_eval(lambda x, table: x)
    first, second = (traced(partial(lookup.bind, table=Table()))[0] for _ in range(2))
    assert first != second
    with pytest.raises(pickle.PicklingError):
        pickle.dumps(first)
