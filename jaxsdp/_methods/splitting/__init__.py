"""The splitting method."""

from jaxsdp._methods.splitting.method import Splitting

__all__ = ["Splitting"]
