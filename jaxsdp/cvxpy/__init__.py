"""jaxsdp for CVXPY models: the solver `JaxSDP`, and the differentiable `CvxpyLayer`."""

from importlib.util import find_spec

if find_spec("cvxpy") is None:
    raise ImportError(
        "jaxsdp.cvxpy needs CVXPY; install jaxsdp with its extra, as in pip install '.[cvxpy]'"
    )

from jaxsdp.cvxpy._layer import CvxpyLayer
from jaxsdp.cvxpy._solver import JaxSDP

__all__ = ["CvxpyLayer", "JaxSDP"]
