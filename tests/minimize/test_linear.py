"""Linear objectives, and what all models share: pytrees, duals, errors and compiling once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxsdp import Hermitian, InputError, Status, Symmetric, minimize, nonneg, psd, soc, zero
from jaxsdp._backend.tracing import usual_promotion
from jaxsdp._minimize.sparsity import Dense, find_matrix

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
A = 0.3 * RNG.standard_normal((3, 3))


def lyapunov(A, margin=1.0, **options):
    return minimize(
        jnp.trace,
        Symmetric(jnp.eye(3)),
        lambda P: psd(P - A.T @ P @ A - margin * jnp.eye(3)),
        **options,
    )


def test_new_closures_compile_nothing_and_solve_the_equation(compilations):
    lyapunov(A)
    compilations.clear()
    for own, margin in (A.T, 2.0), (A * np.eye(3), 0.5):
        result = lyapunov(own, margin)
        assert result.status == Status.OPTIMAL and not compilations
        np.testing.assert_allclose(
            result.x, margin * scipy.linalg.solve_discrete_lyapunov(own.T, np.eye(3)), atol=1e-8
        )
        np.testing.assert_allclose(
            result.duals, scipy.linalg.solve_discrete_lyapunov(own, np.eye(3)), atol=1e-8
        )


def test_an_infeasible_model_has_its_certificate_in_the_duals():
    unstable = A + np.diag([2.0, 0, 0])
    result = minimize(
        jnp.trace,
        Symmetric(np.eye(3)),
        lambda P: {"decay": psd(P - unstable.T @ P @ unstable - np.eye(3)), "size": psd(P)},
    )
    Z, W = (np.asarray(result.duals[name]) for name in ("decay", "size"))
    assert (
        result.status == Status.PRIMAL_INFEASIBLE
        and result.value == np.inf
        and np.isnan(result.x).all()
    )
    assert np.abs(Z - unstable @ Z @ unstable.T + W).max() < 1e-7 and np.trace(Z) == pytest.approx(
        1
    )
    assert (
        min(np.linalg.eigvalsh([Z, W]).ravel()) > -1e-9 and "duals are the proof" in result.message
    )


@slow
def test_gradients_of_a_batch():
    def exact(A):
        P = jnp.linalg.solve(jnp.eye(9) - jnp.kron(A.T, A.T), jnp.eye(3).ravel())
        return P[1] + P[::4].sum()

    def ours(A):
        result = lyapunov(A)
        return result.x[0, 1] + result.value, result.centered

    batch = np.stack([A, A.T / 2])
    found, centered = jax.vmap(jax.grad(ours, has_aux=True))(batch)
    np.testing.assert_allclose(found, jax.vmap(jax.grad(exact))(batch), atol=1e-7)
    assert centered.all()


@usual_promotion()
@slow
def test_every_kind_of_variable_and_constraint_meets_its_lagrangian():
    H = RNG.standard_normal((3, 6)).view(complex)
    c = RNG.standard_normal(4).view(complex)
    H += H.conj().T

    def cost(x):
        return jnp.vdot(H, x["rho"]).real + jnp.vdot(c, x["v"]).real + x["t"] - x["stack"].sum()

    def arguments(x):
        flips = jnp.eye(2) - x["stack"]
        return [
            (x["t"] + jnp.array([1.0, 2.0]), x["v"][:, None]),
            x["rho"],
            jnp.vdot(H @ H, x["rho"]) - 9,
            flips,
            x["t"] - 0.1,
            jnp.inf - x["t"],
        ]

    def rules(x):
        kinds = (lambda pair: soc(*pair)), psd, zero, psd, nonneg, nonneg
        return [kind(part) for kind, part in zip(kinds, arguments(x), strict=True)]

    x0 = {
        "rho": Hermitian(np.eye(3)),
        "v": np.zeros(2, complex),
        "t": 0,
        "stack": Symmetric(np.zeros((2, 2, 2))),
    }
    result = minimize(lambda x: cost(x) + 9 * x["t"], x0, rules)

    def lagrangian(x):
        pairs = zip(
            *(jax.tree.leaves(tree[:-1]) for tree in (result.duals, arguments(x))), strict=True
        )
        return cost(x) + 9 * x["t"] - sum(jnp.vdot(dual, part).real for dual, part in pairs)

    assert result.status == Status.OPTIMAL and result.x["t"] == pytest.approx(0.1)
    assert np.abs(result.x["v"]).tolist() == pytest.approx([1.1, 2.1])
    assert np.vdot(H, result.x["rho"]).real == pytest.approx(9 * scipy.linalg.eigvalsh(H, H @ H)[0])
    for x in result.x, jax.tree.map(lambda part: 1 - 2 * part, result.x):
        assert lagrangian(x) == pytest.approx(float(result.value), abs=1e-6)


@slow
def test_a_large_matrix_variable_takes_the_primal_form(capsys):
    C = RNG.standard_normal((100, 100))
    mask = np.diag(np.arange(100) < 2) * 1.0
    result = minimize(
        lambda X: jnp.trace(C @ X),
        Symmetric(np.eye(100)),
        lambda X: [psd((X + X.T) / 2), zero(jnp.trace(X) - 1), zero(mask * X - mask / 100)],
        verbose=True,
    )
    assert (
        result.status == Status.OPTIMAL
        and "primal form" in (printed := capsys.readouterr().out)
        and "m=3," in printed
    )
    y = float(result.duals[1])
    Z = np.asarray(result.duals[2])
    assert np.linalg.eigvalsh((C + C.T) / 2 - y * np.eye(100) - mask * Z)[0] > -1e-7
    assert (
        y + np.trace(Z * mask) / 100
        == pytest.approx(float(result.value))
        == pytest.approx(np.trace(C @ result.x))
    )


def convolved(X, W):
    """With strides, both dilations, two groups of channels and an unusual order of axes."""
    image = X.ravel()[:8].reshape(4, 1, 2)
    kernel = W.ravel()[:8].reshape(2, 1, 4)
    return jax.lax.conv_general_dilated(
        image, kernel, (2,), [(3, 2)], (2,), (3,), ("WNC", "WIO", "CNW"), 2
    )


@pytest.mark.parametrize(
    ("function", "is_exact"),
    [
        (lambda X, W: jnp.block([[X, W], [W.T, -X.T]])[1:, ::2], True),
        (lambda X, W: jnp.einsum("ab,cb->ca", W, jnp.triu(X)) / 2 + jnp.diag(jnp.diag(X)), True),
        (lambda X, W: (X[:, None] * W).sum(0).at[0, 1].set(X[2, 2])[jnp.array([2, 0])], True),
        (
            lambda X, W: (
                ((X + 2j * X.T).conj() @ np.eye(3)[::-1].astype(complex)).imag
                + jnp.pad(X, 1)[:3, :3]
            ),
            True,
        ),
        (
            lambda X, W: (
                jax.ops.segment_sum(X, np.array([1, 7, 1]), 2)
                + jnp.asarray(W).at[2, ::2].add(X[0, 1:])[1:]
            ),
            True,
        ),
        (
            lambda X, W: (
                (W[0, 0] * jnp.hstack([W[:, :1], jnp.eye(3)]).T / W[1, 1])
                @ X
                @ (jnp.eye(3) @ jnp.triu(W))
            ),
            True,
        ),
        (lambda X, W: jax.scipy.signal.convolve2d(X, W[:2] * jnp.eye(3)[:2], "same"), True),
        (convolved, True),
        (
            lambda X, W: jax.lax.scan(lambda x, u: (W @ x + u, x - u), W[0], X, reverse=True)[1],
            True,
        ),
        (lambda X, W: jnp.where(W > 0, X, 0) + jnp.cumsum(X, 0), False),
    ],
)
@usual_promotion()
def test_the_pattern_holds_the_jacobian(function, is_exact):
    def flat(W, y):
        return function(y.reshape(3, 3), W).ravel()

    (found,) = find_matrix(jax.make_jaxpr(flat)(A, np.zeros(9)), 9)
    true = np.asarray(jax.jacfwd(flat, 1)(A, np.zeros(9)))
    assert (not isinstance(found, Dense)) == is_exact
    if is_exact:
        slopes = found.toarray()[:, :9]
        assert np.where(np.isnan(slopes), true != 0, slopes == true).all()


@pytest.mark.parametrize(
    ("objective", "x0", "rules", "cause"),
    [
        (
            jnp.sum,
            np.ones(2),
            lambda x: {"a": nonneg(x), "b": [zero(1 - x**2)]},
            r"\['b'\]\[0\] is not affine",
        ),
        (jnp.sum, np.ones(2), lambda x: (nonneg(x), zero(1 - jnp.abs(x))), r"\[1\] is not affine"),
        (jnp.sum, np.ones(2), lambda x: [nonneg(jnp.floor(x))], r"\[0\] is not affine"),
        (jnp.sum, np.ones(2), lambda x: [psd(x)], r"\[0\]: the argument of psd must be square"),
        (jnp.trace, np.eye(2), lambda X: {"P": psd(X)}, r"\['P'\] is not symmetric"),
        (jnp.sum, np.ones(2), lambda x: [nonneg(x - np.nan)], r"\[0\] holds NaN"),
        (jnp.sum, np.ones(2), lambda x: [x >= 0], r"\[0\] is no constraint"),
        (jnp.sum, np.ones(2), lambda x: nonneg(x >= 0), "holds a comparison"),
        (jnp.exp, np.ones(2), None, "must return a real scalar, got shape"),
        (jnp.sum, np.ones(2, complex), None, "must return a real scalar"),
        (jnp.sum, {"P": Symmetric(np.ones(2))}, None, r"x0\['P'\] is marked Symmetric"),
        (jnp.sum, np.array([np.nan]), None, "x0 contains NaN"),
        (jnp.sum, np.zeros(10**6 + 1), None, "takes 1,000,000"),
    ],
)
def test_bad_input_is_named(objective, x0, rules, cause):
    with pytest.raises(InputError, match=cause):
        minimize(objective, x0, rules)


def test_a_warm_start_must_fit():
    first = lyapunov(A)
    assert lyapunov(A + 1e-3, warm_start=first).steps < first.steps
    with pytest.raises(InputError, match="other variables or constraints"):
        minimize(jnp.sum, np.ones(2), nonneg, warm_start=first)
