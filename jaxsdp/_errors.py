"""The one exception that jaxsdp raises for bad input."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it and the cause."""

    __module__ = "jaxsdp"
