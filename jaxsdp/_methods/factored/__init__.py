"""The factored method, a primal-dual interior-point method. Begin reading at `step.py`."""

from jaxsdp._methods.factored.method import Factored
from jaxsdp._methods.factored.smooth.method import SmoothFactored

__all__ = ["Factored", "SmoothFactored"]
