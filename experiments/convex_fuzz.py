"""Compare `minimize` with Clarabel on random convex models, in odd units and from odd starts.

Each run of 50 seeds shares one *form*: its functions, their spellings and JAX's mode. So a form is
compiled once, and each seed draws its data, units, weights and start. With `--concave` each model
gets one concave term, and a search by sampling tries to refute its verdict.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from experiments.convex_atoms import ATOMS, CONCAVE_TERMS
from jaxsdp import Status, minimize, nonneg, zero

SEEDS_OF_A_FORM = 50
_VARIABLES = 6
_SIDE = 3
_TERMS = 4  # two in the objective, one in the constraint, and the concave one
_MOST_DOUBLINGS = 26  # of a unit, which is 7e7. Powers of two change no digit of the data.
_ALLOWED = {Status.OPTIMAL: 2e-6, Status.NEAR_OPTIMAL: 2e-3}  # in the value, and in each constraint
_DIFFERENCE = 2.0**-10
_ALLOWED_SLOPE = 1e-3
_BLAME = "not concave", "not convex", "wrong sign"
_SAMPLES = 20_000
_SPELLINGS = [(atom, spelling) for atom in ATOMS for spelling in atom.spellings]


class Form(NamedTuple):
    """What all models of one compiled program have in common."""

    peers: list[Callable]  # the three convex terms in CVXPY
    spellings: list[Callable]  # the same in JAX
    takes_maximum: bool  # of the objective's two terms, and not their sum
    box_has_kink: bool
    has_equation: bool
    is_64_bit: bool
    concave: Callable | None
    is_concave_in_row: bool


def draw_form(number: int, is_concave: bool) -> Form:
    """Draw a form. The first forms take the spellings in turn, so that few reach them all."""
    rng = np.random.default_rng([number, 0])
    places = 3 * number + np.arange(3)
    places = np.where(places < len(_SPELLINGS), places, rng.integers(len(_SPELLINGS), size=3))
    terms = [_SPELLINGS[k] for k in rng.permutation(places)]
    return Form(
        peers=[atom.peer for atom, _ in terms],
        spellings=[spelling for _, spelling in terms],
        takes_maximum=rng.random() < 0.25,
        box_has_kink=rng.random() < 0.5,
        has_equation=rng.random() < 0.3,
        is_64_bit=number % 3 > 0,
        concave=CONCAVE_TERMS[number % len(CONCAVE_TERMS)] if is_concave else None,
        is_concave_in_row=rng.random() < 0.3,
    )


@dataclass(frozen=True)
class Model:
    """A model whose data have the size 1 in the variables v = x / units."""

    form: Form
    G: np.ndarray
    h: np.ndarray
    weights: np.ndarray
    c: np.ndarray
    normal: np.ndarray
    inside: np.ndarray  # a feasible point
    level: float
    units: np.ndarray
    row_units: np.ndarray  # of the objective, the bound, the equation and each side of the box
    start: np.ndarray

    def argument(self, term: int, v):
        return lambda: (self.G[term] @ v + self.h[term]).reshape(_SIDE, _SIDE)

    def term(self, term: int, v):
        return self.form.spellings[term](self.argument(term, v))

    def planted(self, v, is_row: bool):
        if self.form.concave is None or is_row != self.form.is_concave_in_row:
            return 0
        return self.weights[2] * self.form.concave(self.argument(3, v))

    def cost(self, v, change=0.0):
        """The change raises the second weight, which may be zero, and tilts the linear part."""
        first = self.weights[0] * self.term(0, v)
        second = (self.weights[1] + change) * self.term(1, v)
        kinks = jnp.maximum(first, second) if self.form.takes_maximum else first + second
        return kinks + (self.c + change * self.normal) @ v + self.planted(v, is_row=False)

    def bound(self, v):
        return self.term(2, v) + self.planted(v, is_row=True)

    def violation(self, v):
        off_plane = jnp.abs(self.normal @ (v - self.inside)) * self.form.has_equation
        return jnp.stack([self.bound(v) - self.level, jnp.abs(v).max() - 2, off_plane]).max()

    def solve(self, change=0.0):
        def rules(x):
            v = x / self.units
            sides = self.row_units[3:]
            found = [nonneg(self.row_units[1] * (self.level - self.bound(v)))]
            if self.form.box_has_kink:
                found.append(nonneg(sides * (2 - jnp.abs(v))))
            else:
                found += [nonneg(sides * (2 - v)), nonneg(sides * (2 + v))]
            if self.form.has_equation:
                found.append(zero(self.row_units[2] * self.normal @ (v - self.inside)))
            return found

        start = jnp.asarray(self.start * self.units)
        return minimize(
            lambda x: self.row_units[0] * self.cost(x / self.units, change), start, rules
        )

    def least(self) -> float:
        """Return the optimal value by Clarabel, which is infinite if there is none."""
        v = cp.Variable(_VARIABLES)
        first, second, bound = (
            peer(cp.reshape(G @ v + h, (_SIDE, _SIDE), "C"))
            for peer, G, h in zip(self.form.peers, self.G, self.h, strict=False)
        )
        parts = self.weights[0] * first, self.weights[1] * second
        cost = (cp.maximum(*parts) if self.form.takes_maximum else sum(parts)) + self.c @ v
        rules = [bound <= self.level, cp.abs(v) <= 2]
        if self.form.has_equation:
            rules.append(self.normal @ (v - self.inside) == 0)
        return cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL)


def draw_model(form: Form, seed: int) -> Model:
    rng = np.random.default_rng([seed, 1])

    def numbers(array):
        return np.asarray(array, np.float32).astype(float)

    def units(count):
        doublings = rng.integers(-_MOST_DOUBLINGS, _MOST_DOUBLINGS + 1, count)
        return 2.0 ** rng.choice([0 * doublings, 0 * doublings + doublings[0], doublings])

    # Without h, a start at zero is on every kink.
    h = rng.standard_normal((_TERMS, _SIDE**2)) * rng.integers(2, size=(_TERMS, 1))
    weights = 10 ** rng.uniform(-1.5, 0.3, 3) * [1, rng.random() > 0.15, 1]
    model = Model(
        form,
        G=numbers(rng.standard_normal((_TERMS, _SIDE**2, _VARIABLES)) / 2),
        h=numbers(h),
        weights=numbers(weights),
        c=numbers(rng.standard_normal(_VARIABLES)),
        normal=numbers(rng.standard_normal(_VARIABLES)),
        inside=numbers(rng.uniform(-1, 1, _VARIABLES)),
        level=0.0,
        units=units(_VARIABLES),
        row_units=units(3 + _VARIABLES),
        start=rng.choice([0, 0, 1, 1e3]) * rng.standard_normal(_VARIABLES),
    )
    # One convex model in ten has a lower level, and most of those are infeasible.
    room = -rng.uniform(1, 20) if form.concave is None and rng.random() < 0.1 else 0.1
    return replace(model, level=float(numbers(model.bound(model.inside) + room)))


def judge_convex(model: Model, checks_derivatives: bool) -> str:
    """Compare the status, the value and the feasibility of a solve with Clarabel's answer."""
    found = model.solve()
    least = model.least()
    if found.status == Status.PRIMAL_INFEASIBLE and least == np.inf:
        return "solved"
    if found.status in (Status.MAX_STEPS, Status.STALLED):
        return "BLAMED" if any(words in found.message for words in _BLAME) else "unsolved"
    if found.status not in _ALLOWED:
        return found.status.name
    v = np.asarray(found.x, float) / model.units
    with jax.enable_x64(True):
        misses = [model.cost(v) - least, float(found.value) / model.row_units[0] - least]
        violation = model.violation(v) / (1 + abs(model.level))
        miss = max(np.abs(misses).max() / (1 + abs(least)), violation)
    if not miss <= _ALLOWED[found.status]:
        return "VALUE"
    if found.status == Status.NEAR_OPTIMAL:
        return "nearly solved"
    return judge_derivative(model, found) if checks_derivatives else "solved"


def judge_derivative(model: Model, found) -> str:
    """The derivative must agree with two differences from above, as far as those agree."""

    def point(change):
        return model.solve(change).x / model.units

    slope = jax.jvp(point, (0.0,), (1.0,))[1]
    near, far = (
        np.asarray(point(k * _DIFFERENCE) - found.x / model.units) / _DIFFERENCE / k for k in (1, 2)
    )
    doubt = np.linalg.norm(near - far)
    size = 1 + np.linalg.norm(near)
    if not doubt <= 0.02 * size:
        return "solved"  # The solution has a kink within those steps.
    if not np.linalg.norm(slope - (2 * near - far)) <= 2 * doubt + _ALLOWED_SLOPE * size:
        return "DERIVATIVE" if found.centered else "DERIVATIVE, FLAGGED"
    return "solved" if found.centered else "solved, not centered"


def judge_concave(model: Model) -> str:
    """Check that an optimum is feasible and that no sample near it is better."""
    found = model.solve()
    if found.status in (Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE):
        return found.status.name
    if found.status not in _ALLOWED:
        return "refused"
    v = np.asarray(found.x, float) / model.units
    allowed = _ALLOWED[found.status] * (1 + abs(model.level))
    moves = np.random.default_rng(0).standard_normal((_SAMPLES, _VARIABLES))
    with jax.enable_x64(True):
        if not model.violation(v) <= allowed:
            return "VALUE"
        for radius in 0.01, 0.3, 2:
            points = np.clip(v + radius * moves, -2, 2)
            if model.form.has_equation:
                unit = model.normal / np.linalg.norm(model.normal)
                points -= np.outer((points - model.inside) @ unit, unit)
            is_feasible = jax.vmap(model.violation)(points) <= 1e-12
            if (is_feasible & (jax.vmap(model.cost)(points) < model.cost(v) - 10 * allowed)).any():
                return "BEATEN NEARBY" if radius < 0.1 else "only a local optimum"
    return "solved"


def verdict(seed: int, is_concave: bool = False, checks_derivatives: bool = True) -> str:
    """Solve one model and return what happened, in capitals if the result is false."""
    form = draw_form(seed // SEEDS_OF_A_FORM, is_concave)
    with jax.enable_x64(True):
        model = draw_model(form, seed)
    with jax.enable_x64(form.is_64_bit), warnings.catch_warnings(action="ignore"):
        return judge_concave(model) if is_concave else judge_convex(model, checks_derivatives)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument(
        "--concave", action="store_true", help="plant one concave term in each model"
    )
    parser.add_argument("--no-derivatives", action="store_true", help="they take most of the time")
    options = parser.parse_args()
    verdicts = Counter()
    for seed in range(options.first, options.first + options.seeds):
        word = verdict(seed, options.concave, not options.no_derivatives)
        verdicts[word] += 1
        if word not in ("solved", "refused"):
            print(f"seed {seed}: {word}", flush=True)
    print(dict(verdicts))
    raise SystemExit(any(word.isupper() for word in verdicts))


if __name__ == "__main__":
    main()
