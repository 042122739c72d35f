"""A cone program with its chains of rewritings, once they are planned."""

from collections.abc import Callable

from jaxsdp._presolve.chain import Chain, Reading


class Model:
    def __init__(self, read: Callable[[bool], Reading]) -> None:
        self._read = read
        self._chains: dict[tuple[bool, bool], Chain] = {}

    def __getstate__(self) -> dict[str, object]:
        return {"_read": self._read, "_chains": {}}

    def chain(self, is_smoothed: bool, keeps_norm: bool = False) -> Chain:
        if (key := (is_smoothed, keeps_norm)) not in self._chains:
            self._chains[key] = Chain(
                self._read, is_smoothed, self.chain(is_smoothed) if keeps_norm else None
            )
        return self._chains[key]
