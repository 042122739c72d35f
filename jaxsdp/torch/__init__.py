"""jaxsdp for PyTorch: `function` wraps any JAX function, and `CvxpyLayer` a CVXPY model."""

from importlib.util import find_spec

if find_spec("torch") is None or find_spec("cvxpy") is None:
    raise ImportError(
        "jaxsdp.torch needs PyTorch and CVXPY; "
        "install jaxsdp with its extra, as in pip install '.[torch]'"
    )

from jaxsdp.torch._function import function
from jaxsdp.torch._layer import CvxpyLayer

__all__ = ["CvxpyLayer", "function"]
