"""Put off the check of a result's derivatives until the caller reads `centered`.

The check costs up to another solve. So the result of a plain call holds it as a function, and its
`centered` is stored as one of three codes: no, yes or unchecked.
"""

from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np
from jax import Array

from jaxsdp._backend.tracing import Numeric, is_traced, on_host
from jaxsdp._data.status import is_solved

_NO = 0
_YES = 1
_UNCHECKED = 2


@jax.tree_util.register_static
class Deferred:
    """A check that has yet to run, or none. It is a static part of a result's pytree.

    All instances compare equal, so that plain and traced results have the same pytree structure.
    JAX may therefore hand one result's instance to another result. To notice that, an instance
    keeps the error of its own result, and its check counts only for a result with that error.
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
        """Run the check and pickle its outcome, since the function cannot be pickled."""
        return {"_check": None, "_error": self._error, "passes": self.passes}

    @property
    def is_pending(self) -> bool:
        return self._check is not None

    @cached_property
    def passes(self) -> bool:
        """Run the check, once. Without a check the outcome is false."""
        check = self._check
        self._check = None  # The function keeps the whole problem in memory.
        return check is not None and check()

    def code(self, centered: Numeric, status: Numeric) -> Array:
        """Return the code that a result stores. Without a pending check, `centered` is final."""
        code: Numeric
        if self.is_pending:
            code = is_solved(on_host(status)) * np.int8(_UNCHECKED)
        else:
            code = on_host(centered).astype(np.int8)
        if isinstance(centered, jax.Array) and not is_traced(centered):
            return jax.device_put(code, centered.sharding)
        return code  # type: ignore[return-value]

    def tied_to(self, error: Numeric) -> "Deferred":
        """Return the same check, marked as that of the result with this error."""
        return Deferred(self._check, on_host(error)) if self.is_pending else self

    def read(self, code: Numeric, error: Numeric) -> Numeric:
        """Turn a result's code into `centered`, and run the check if the code asks for it.

        An unchecked result that has since been stacked or traced reads as false.
        """
        if is_traced((code, error)):
            return code == _YES
        known_code, known_error = on_host((code, error))
        needs_check = (
            np.shape(known_code) == ()
            and known_code == _UNCHECKED
            and self._error is not None
            and np.array_equal(known_error, self._error)
        )
        centered = np.asarray(self.passes if needs_check else known_code == _YES)
        if isinstance(code, jax.Array):
            return jax.device_put(centered, code.sharding)
        return centered[()]
