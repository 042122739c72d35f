"""The factored method."""

from jaxsdp._methods.factored.method import Factored

__all__ = ["Factored"]
