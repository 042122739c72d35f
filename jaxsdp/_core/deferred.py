"""The check of a plain call's derivatives costs up to another solve, so it runs only if `centered` is read."""

from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np
from jax import Array

from jaxsdp._backend.tracing import Numeric, is_traced, on_host
from jaxsdp._data.status import is_solved

_NO, _YES, _UNCHECKED = range(3)


@jax.tree_util.register_static
class Deferred:
    """All of them are equal, so that plain and traced results have one pytree structure.

    JAX may therefore hand one result's check to another. So a check holds only for a result with its own error.
    """

    def __init__(
        self, check: Callable[[], bool] | None = None, error: Numeric | None = None
    ) -> None:
        self._check = check
        self._error = error

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Deferred)

    def __hash__(self) -> int:
        return hash(Deferred)

    def __getstate__(self) -> dict[str, object]:
        return {"_check": None, "_error": self._error, "passes": self.passes}

    @property
    def is_pending(self) -> bool:
        return self._check is not None

    @cached_property
    def passes(self) -> bool:
        check = self._check  # which frees the problem
        self._check = None
        return check is not None and check()

    def code(self, centered: Numeric, status: Numeric) -> Array:
        """The leaf of a result. Without a check of its own, `centered` is final."""
        code = (
            on_host(centered).astype(np.int8)
            if self._check is None
            else is_solved(on_host(status)) * np.int8(_UNCHECKED)
        )
        return (
            jax.device_put(code, centered.sharding)  # type: ignore[return-value]
            if isinstance(centered, jax.Array) and not is_traced(centered)
            else code
        )

    def tied_to(self, error: Numeric) -> "Deferred":
        return self if self._check is None else Deferred(self._check, on_host(error))

    def read(self, code: Numeric, error: Numeric) -> Numeric:
        """False for an unchecked result that has been stacked or traced."""
        if is_traced((code, error)):
            return code == _YES
        known, error = on_host((code, error))
        is_own = (
            np.shape(known) == () and known == _UNCHECKED and np.array_equal(error, self._error)  # type: ignore[arg-type]
        )
        flag = np.asarray(self.passes if is_own else known == _YES)
        return jax.device_put(flag, code.sharding) if isinstance(code, jax.Array) else flag[()]
