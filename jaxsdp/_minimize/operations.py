"""Classes of JAX's primitives, by their names in a jaxpr."""

from typing import NamedTuple

from jaxsdp._backend.internals import CALLS, JaxprEqn, aval_of, open_jaxpr
from jaxsdp._backend.jaxprs import inner_jaxprs


def names(text: str) -> frozenset[str]:
    """Return the set of the words in a text."""
    return frozenset(text.split())


# These are linear in their inexact inputs, with no negative coefficient.
LINEAR = names(
    "add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice "
    "dynamic_update_slice gather pad real reduce_sum reshape rev scatter scatter-add select_n "
    "slice split squeeze stack tile transpose unstack"
)
# These are linear too if only one factor depends on the variables.
MULTILINEAR = LINEAR | names("div dot_general mul neg sub") | set(CALLS)
COMPARISONS = names("lt le gt ge")
# The derivative of these is zero wherever it exists.
FLAT = COMPARISONS | names("and ceil eq floor is_finite ne not or round sign stop_gradient")
# These add or subtract single entries, or their real and imaginary parts.
SUMS = names("add add_any complex conj imag neg real sub")
ENTRYWISE = names(
    "abs acos acosh asin asinh atan atan2 atanh cbrt clamp cos cosh digamma div erf erf_inv erfc "
    "exp exp2 expm1 integer_pow lgamma log log1p logistic max min mul pow rsqrt select_n sin sinh "
    "sqrt square tan tanh"
)
SAME_ENTRIES = names("convert_element_type copy real")
RESHAPES = SAME_ENTRIES | names("broadcast_in_dim reshape squeeze transpose")


def is_entrywise(eqn: JaxprEqn) -> bool:
    """Return whether each entry of the result depends only on the same entry of each input.

    A call, with or without its own rule for the derivative, is entrywise if all that it does is.
    """
    name = eqn.primitive.name
    if name in CALLS or name == "custom_jvp_call":
        shape = aval_of(eqn.outvars[0]).shape
        inputs_fit = all(aval_of(var).shape in ((), shape) for var in eqn.invars)
        results_fit = all(aval_of(var).shape == shape for var in eqn.outvars)
        return inputs_fit and results_fit and all(map(is_entrywise, inner_jaxprs(eqn)[0].eqns))
    if name == "broadcast_in_dim":
        return not aval_of(eqn.invars[0]).shape
    return name in ENTRYWISE or name in SUMS or name in FLAT or name == "convert_element_type"


def is_square(eqn: JaxprEqn) -> bool:
    """Return whether an operation with one input squares its entries."""
    name = eqn.primitive.name
    return name == "square" or (name == "integer_pow" and eqn.params["y"] == 2)


class ScanLayout(NamedTuple):
    """The inputs of a scan are its constants, its carries and the arrays that it scans.

    Its results are the carries and the stacked arrays.
    """

    constants: slice
    carries: slice
    scanned: slice
    carry_count: int

    @staticmethod
    def of(eqn: JaxprEqn) -> "ScanLayout":
        """Read the layout from the shapes, since the parameters differ between versions of JAX.

        An array that is scanned or stacked has one more axis outside the body than inside.
        """
        body = open_jaxpr(inner_jaxprs(eqn)[0])[0]

        def count_whole(outside: list, inside: list) -> int:
            pairs = zip(outside, inside, strict=True)
            return sum(aval_of(outer).ndim == aval_of(inner).ndim for outer, inner in pairs)

        whole = count_whole(eqn.invars, body.invars)
        carried = count_whole(eqn.outvars, body.outvars)
        return ScanLayout(
            constants=slice(whole - carried),
            carries=slice(whole - carried, whole),
            scanned=slice(whole, None),
            carry_count=carried,
        )
