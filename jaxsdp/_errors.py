"""The one exception that jaxsdp raises for bad input."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it and the cause.

    The causes are shapes that disagree, NaN or infinity, a negative Q, complex data in b or a vector block, an unknown
    option and a damaged file. Traced values cannot raise, so they give the status `INVALID_INPUT`.
    """

    __module__ = "jaxsdp"
