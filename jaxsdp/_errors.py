"""The one exception that jaxsdp raises for bad input."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it and says why.

    Typical causes are shapes that disagree, NaN or infinity, a negative Q, complex data in b or in
    a vector block, an unknown option, and a damaged file.

    Under `jit` and `vmap` the values are not known when the call is made, so a bad value cannot
    raise an error. The solve ends with the status `INVALID_INPUT` instead.
    """

    __module__ = "jaxsdp"
