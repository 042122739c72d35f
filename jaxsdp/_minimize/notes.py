"""What `naming.py` knows of an array while it runs the caller's function."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxsdp._minimize.signs import Sign
from jaxsdp._minimize.sorted_values import Sorted
from jaxsdp._minimize.squares import Squares


class Image(NamedTuple):
    """An array as a linear function of an earlier one."""

    source: "Noted"
    function: Callable[[Array], Array]


class Noted(NamedTuple):
    """An array, with notes of how it was made.

    Attributes:
        array: The array, which is traced unless it is a known constant.
        moves: Whether it depends on the variables.
        sign: The sign of its entries, if it does not move.
        squares: The array as a sum of squares.
        root_of: The array of which it is the square root.
        magnitude_of: The array of which it is the absolute value.
        conjugate_of: The array of which it is the complex conjugate.
        frozen: The moving array of which it is the `stop_gradient`.
        image: The array as a linear function of another.
        factors: The two arrays of which it is the entrywise product.
        sorted: The array as some sorted entries or eigenvalues of another.
    """

    array: Any
    moves: bool = True
    sign: Sign = Sign.MIXED
    squares: Squares | None = None
    root_of: "Noted | None" = None
    magnitude_of: Array | None = None
    conjugate_of: Array | None = None
    frozen: Array | None = None
    image: Image | None = None
    factors: "tuple[Noted, Noted] | None" = None
    sorted: Sorted | None = None

    @property
    def is_weight(self) -> bool:
        """Whether it is data with no negative entry."""
        return not self.moves and self.sign > 0

    def images(self) -> list[Image]:
        """List the array as a linear function of itself, and then of ever earlier arrays."""
        found = [Image(self, lambda array: array)]
        if self.image is None:
            return found
        last = self.image.function
        for source, function in self.image.source.images():
            found.append(Image(source, _composed(last, function)))
        return found


def _composed(outer: Callable, inner: Callable) -> Callable[[Array], Array]:
    return lambda array: outer(inner(array))
