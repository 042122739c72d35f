"""Rewrite a scan so that its kinks stand outside any loop, without unrolling it.

Once the carries of all turns are known, the body is an ordinary function of arrays with a leading
axis for the turn. Each kink in it then appears once, with one entry for each turn. The carries are
found group by group. A group holds the carries that depend on each other, and its *recurrence* is
the part of the body that leads from their old values to their new ones.

- A running total, such as a sum of stage costs, becomes a sum over the turns.
- Any other group is computed by a scan of its recurrence alone.
- If that recurrence has a kink, or the loop is long, the scan's results are named as `STATES`, and
  the recurrence as their `DYNAMICS`. Where the dynamics are affine, the states are lifted to
  variables and the dynamics to equations. Each equation links two turns, so the system is banded.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp._backend.internals import AnyJaxpr, JaxprEqn, Literal, Var, aval_of, eval_context
from jaxsdp._backend.jaxprs import apply
from jaxsdp._minimize.graph import Atom, Graph, Values, variables_among
from jaxsdp._minimize.kinks import Kink, kind_of, marked, named_kink
from jaxsdp._minimize.operations import ScanLayout, names

# With fewer variables or turns than these, a dense system is as quick as a banded one.
_FEW_VARIABLES = 128
_FEW_TURNS = 16
# A band holds the states of two turns and their multipliers.
_BAND_PER_STATE = 4
_ADDITIONS = names("add add_any convert_element_type sub")


def is_long(turns: int, state_size: int, variable_count: int) -> bool:
    """Return whether a banded system in the states is cheaper than a dense one without them."""
    if variable_count < _FEW_VARIABLES or turns < _FEW_TURNS:
        return False
    return turns * (_BAND_PER_STATE * state_size) ** 3 < variable_count**3


class _Carry(NamedTuple):
    """One carried array: its variables at the top and the bottom of the body, and its start."""

    old: Var
    new: Atom
    first: Any


class OpenedScan:
    """The evaluation of one scan for all its turns at once.

    Args:
        eqn: The scan.
        body: Its body, with the kinks named.
        source: The caller's file and line of the scan.
        variable_count: How many real variables the model has.
    """

    def __init__(self, eqn: JaxprEqn, body: AnyJaxpr, source: str, variable_count: int) -> None:
        self._layout = ScanLayout.of(eqn)
        self._turns = eqn.params["length"]
        self._is_reversed = eqn.params["reverse"]
        self._name = f"loop at {source}"
        self._variable_count = variable_count
        self._graph = Graph(body)
        self._values = self._graph.values()
        self._stacked: set[Var] = set()  # These have a leading axis for the turn.
        self._moving: set[Var] = set()  # These depend on the model's variables.
        self._stacked_results = self._graph.jaxpr.outvars[self._layout.carry_count :]
        # No result reads the dynamics of an inner loop, but they must not be lost.
        self._inner_dynamics = [
            each.outvars[0] for each in self._graph.eqns if kind_of(each) is Kink.DYNAMICS
        ]

    def results(self, inputs: Sequence[Any], moves: Sequence[bool]) -> list[Array]:
        """Return the scan's results. `moves` says which inputs depend on the variables."""
        layout = self._layout
        body = self._graph.jaxpr
        self._values.update(zip(body.invars[layout.constants], inputs, strict=False))
        for var, array in zip(body.invars[layout.scanned], inputs[layout.scanned], strict=True):
            self._set_stacked(var, self._in_order_of_turns(array))
        self._moving.update(var for var, flag in zip(body.invars, moves, strict=True) if flag)

        carries = list(
            map(_Carry, body.invars[layout.carries], body.outvars, inputs[layout.carries])
        )
        last: dict[Var, Array] = {}
        for group in self._groups(carries):
            last.update(zip([each.old for each in group], self._follow(group), strict=True))
        self._compute(self._inner_dynamics)
        stacked = [self._in_order_of_turns(self._stack(atom)) for atom in self._stacked_results]
        return [*(last[each.old] for each in carries), *stacked]

    def _in_order_of_turns(self, array: Array) -> Array:
        return lax.rev(array, (0,)) if self._is_reversed else array

    def _set_stacked(self, var: Var, array: Array) -> None:
        self._values[var] = array
        self._stacked.add(var)

    def _is_stacked(self, atom: Atom) -> bool:
        return not isinstance(atom, Literal) and atom in self._stacked

    def _moves(self, atoms: Sequence[Atom]) -> bool:
        return not self._moving.isdisjoint(variables_among(atoms))

    def _run(self, eqn: JaxprEqn, values: Values) -> None:
        """Evaluate one operation for all turns.

        Each operation is mapped by itself, so that the turn is always the first axis. Otherwise
        transpositions would come between the entrywise operations of a piecewise function.
        """
        if self._moves(eqn.invars):
            self._moving.update(eqn.outvars)
        axes = tuple(0 if self._is_stacked(atom) else None for atom in eqn.invars)
        if 0 not in axes:
            values.run(eqn)
            return
        results = jax.vmap(lambda *inputs: apply(eqn, inputs), axes)(*map(values.read, eqn.invars))
        values.update(zip(eqn.outvars, results, strict=True))
        self._stacked.update(eqn.outvars)

    def _compute(self, atoms: Sequence[Atom]) -> None:
        for number in self._graph.ancestors(atoms, stops=self._values, as_written=False):
            self._run(self._graph.eqns[number], self._values)

    def _stack(self, atom: Atom) -> Array:
        """Return an array of the body for all turns, even if it is the same in each."""
        self._compute([atom])
        return self._with_turn_axis(atom, self._values)

    def _with_turn_axis(self, atom: Atom, values: Values) -> Array:
        array = values.read(atom)
        if self._is_stacked(atom):
            return array
        return jnp.broadcast_to(array, (self._turns, *array.shape))

    def _groups(self, carries: list[_Carry]) -> list[list[_Carry]]:
        """Group the carries that depend on each other. A group reads only earlier groups."""
        reads = np.eye(len(carries), dtype=bool)
        for column, carry in enumerate(carries):
            reached = self._graph.descendants([carry.old])
            for row, reader in enumerate(carries):
                reads[row, column] |= not reached.isdisjoint(variables_among([reader.new]))
        for middle in range(len(carries)):  # This is Warshall's transitive closure.
            reads |= np.outer(reads[:, middle], reads[middle])
        order = np.argsort(reads.sum(1), kind="stable")
        groups = dict.fromkeys(tuple(np.flatnonzero(reads[k] & reads[:, k])) for k in order)
        return [[carries[k] for k in group] for group in groups]

    def _follow(self, group: list[_Carry]) -> list[Array]:
        """Find a group's carries for all turns, and return their values after the last turn."""
        graph = self._graph
        first = group[0]
        if first.new is first.old:
            self._values[first.old] = first.first
            return [first.first]

        news = [carry.new for carry in group]
        inside = graph.descendants(carry.old for carry in group)
        ancestors = graph.ancestors(news, stops=self._values, as_written=False)
        recurrence = [graph.eqns[k] for k in ancestors if graph.eqns[k].outvars[0] in inside]
        read = variables_among([*news, *(atom for eqn in recurrence for atom in eqn.invars)])
        inputs = [var for var in dict.fromkeys(read) if var not in inside]
        self._compute(inputs)
        if self._moves([*inputs, *(carry.old for carry in group)]):
            self._moving.update(carry.old for carry in group)

        if len(group) == 1 and not recurrence:  # The carry only remembers the turn before.
            histories = [self._stack(first.new)]
        elif len(group) == 1 and self._is_total(first, recurrence, inside):
            return [self._total(first, recurrence)]
        else:
            histories = self._rolled_out(group, recurrence, inputs)
        histories = self._set_carries(group, recurrence, histories)
        return [history[-1] for history in histories]

    def _is_total(self, carry: _Carry, recurrence: list[JaxprEqn], inside: set[Var]) -> bool:
        """Return whether the recurrence is c ← a·c + g entry by entry, and nothing else reads c."""
        kind = aval_of(carry.old)
        if not jnp.issubdtype(kind.dtype, jnp.floating) or carry.old not in self._moving:
            return False
        others = [atom for atom in self._graph.jaxpr.outvars if atom is not carry.new]
        is_used_once = len(others) == len(self._graph.jaxpr.outvars) - 1
        if not is_used_once or not inside.isdisjoint(variables_among(others)):
            return False

        def is_data(atom: Atom) -> bool:
            return isinstance(atom, Literal) or not (atom in inside or atom in self._moving)

        def is_linear(eqn: JaxprEqn) -> bool:
            name = eqn.primitive.name
            result = aval_of(eqn.outvars[0])
            if result.shape != kind.shape or not jnp.issubdtype(result.dtype, jnp.floating):
                return False
            if name == "mul":
                return any(map(is_data, eqn.invars))
            if name == "div":
                return is_data(eqn.invars[1])
            return name in _ADDITIONS or (name == "select_n" and is_data(eqn.invars[0]))

        return all(map(is_linear, recurrence))

    def _total(self, carry: _Carry, recurrence: list[JaxprEqn]) -> Array:
        """Return the last value of c ← a·c + g, which weighs each g by the later factors a."""

        def step(total: Array) -> Array:
            values = Values(self._values)
            values[carry.old] = total
            for eqn in recurrence:
                self._run(eqn, values)
            return self._with_turn_axis(carry.new, values)

        zero = jnp.zeros(carry.first.shape, aval_of(carry.old).dtype)
        if _only_adds(carry.old, recurrence):
            return carry.first + step(zero).sum(0)
        one = jnp.ones_like(zero)
        terms, factors = jax.jvp(step, (zero,), (one,))
        weights = lax.cumprod(jnp.concatenate([factors, one[None]]), reverse=True)
        return weights[0] * carry.first + (weights[1:] * terms).sum(0)

    def _rolled_out(
        self, group: list[_Carry], recurrence: list[JaxprEqn], inputs: list[Var]
    ) -> list[Array]:
        """Scan the recurrence alone, and return the new value of each carry in each turn."""
        scanned = list(filter(self._is_stacked, inputs))

        def turn(olds: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
            values = Values(self._values)
            values.update(zip(scanned, slices, strict=True))
            values.update(zip([carry.old for carry in group], olds, strict=True))
            for eqn in recurrence:
                values.run_as_written(eqn)
            news = [values.read(carry.new) for carry in group]
            return news, news

        firsts = [carry.first for carry in group]
        arrays = [self._values[var] for var in scanned]
        # A counter is computed now, so that the pattern of `x[counter]` is known.
        is_counter = not inputs and all(isinstance(first, np.ndarray) for first in firsts)
        with eval_context() if is_counter else nullcontext():
            histories = lax.scan(turn, firsts, arrays, length=self._turns)[1]
        return jax.device_get(histories) if is_counter else histories

    def _set_carries(
        self, group: list[_Carry], recurrence: list[JaxprEqn], histories: list[Array]
    ) -> list[Array]:
        """Give the rest of the body the carries of all turns, and return those with their names."""
        kinks = [eqn for eqn in recurrence if kind_of(eqn) not in (None, Kink.RULE, Kink.ROOT)]
        state_size = sum(aval_of(carry.old).size for carry in group)
        is_real = all(jnp.issubdtype(history.dtype, jnp.floating) for history in histories)
        moves = group[0].old in self._moving
        is_wanted = bool(kinks) or is_long(self._turns, state_size, self._variable_count)
        has_states = moves and is_real and is_wanted and bool(recurrence)
        if has_states:
            histories = [marked(Kink.STATES, self._name, history) for history in histories]
        elif moves and kinks:
            name = " or the ".join(dict.fromkeys(eqn.params["name"] for eqn in kinks))
            histories = [marked(Kink.SWITCH, name, history) for history in histories]

        for carry, history in zip(group, histories, strict=True):
            self._set_stacked(carry.old, jnp.concatenate([carry.first[None], history[:-1]]))
        if has_states:
            for carry, history in zip(group, histories, strict=True):
                nothing = jnp.zeros((), history.dtype)
                named_kink(Kink.DYNAMICS, self._name, nothing, self._stack(carry.new), history)
        for carry, history in zip(group, histories, strict=True):
            if recurrence and isinstance(carry.new, Var) and carry.new in self._graph.makers:
                self._set_stacked(carry.new, history)
                if moves:
                    self._moving.add(carry.new)
        return histories


def _only_adds(total: Var, recurrence: list[JaxprEqn]) -> bool:
    """Return whether each operation adds something else to the result of the one before."""
    chain = {total}
    for eqn in recurrence:
        places = [k for k, atom in enumerate(eqn.invars) if isinstance(atom, Var) and atom in chain]
        allowed = ([0],) if eqn.primitive.name == "sub" else ([0], [1])
        if eqn.primitive.name not in _ADDITIONS or places not in allowed:
            return False
        chain.update(eqn.outvars)
    return True
