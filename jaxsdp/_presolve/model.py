"""A model: a cone program, with the chains of rewritings that have been planned for it."""

from collections.abc import Callable

from jaxsdp._presolve.chain import Chain, Reading


class Model:
    """Plan each of a program's chains when it is first needed, and keep it.

    Args:
        read: Gives the program, as for `Chain`.
    """

    def __init__(self, read: Callable[[bool], Reading]) -> None:
        self._read = read
        self._chains: dict[tuple[bool, bool], Chain] = {}

    def __getstate__(self) -> dict[str, object]:
        """Leave the chains out of a pickle, since they can be planned again."""
        return {"_read": self._read, "_chains": {}}

    def chain(self, is_smoothed: bool, keeps_norm: bool = False) -> Chain:
        """Return a solve's chain, or with `keeps_norm` its fallback, which squares no norm."""
        key = (is_smoothed, keeps_norm)
        if key not in self._chains:
            first = self.chain(is_smoothed) if keeps_norm else None
            self._chains[key] = Chain(self._read, is_smoothed, first)
        return self._chains[key]
