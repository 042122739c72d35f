"""A CVXPY model as a PyTorch module, with the interface of cvxpylayers."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cvxpy
import jax
import torch
from torch import Tensor

from jaxsdp._core.results import Warm
from jaxsdp._errors import InputError
from jaxsdp.cvxpy._details import Details
from jaxsdp.cvxpy._layer import CvxpyLayer as JaxLayer
from jaxsdp.cvxpy._layer import SolverArgs, WarmStart
from jaxsdp.torch._function import in_float64, like
from jaxsdp.torch._tensors import is_inexact, working_device

_FOREIGN_BUFFERS = (
    "P",
    "q",
    "A",
)  # that cvxpylayers saves in a checkpoint; they follow from the model


class _NoTensor(InputError, AttributeError):
    """cvxpylayers raises the second of these."""


class CvxpyLayer(torch.nn.Module):
    """The map from a model's parameters to its optimal variables. It has the arguments of `jaxsdp.cvxpy.CvxpyLayer`."""

    def __init__(
        self,
        problem: cvxpy.Problem,
        parameters: Sequence[cvxpy.Parameter],
        variables: Sequence[cvxpy.Variable],
        solver: object = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: SolverArgs = None,
    ) -> None:
        super().__init__()
        self._layer = JaxLayer(
            problem, parameters, variables, solver, gp, verbose, canon_backend, solver_args
        )
        self._most_axes = [parameter.ndim + 1 for parameter in parameters]
        self.register_load_state_dict_pre_hook(_drop_foreign_buffers)

    def forward(
        self, *parameters: Tensor, solver_args: SolverArgs = None, warm_start: WarmStart = False
    ) -> tuple[Tensor, ...]:
        """The optimal variables. They are found in float64, and come in the parameters' type and on their device.

        A parameter may have one leading batch axis. `warm_start` takes the `state` of an earlier call's details, or
        `cold_start`. True begins at the answer of the last call that had it too.

        Raises:
            InputError: If a parameter is no tensor, has the wrong shape, is NaN or breaks its attributes.
            cvxpy.SolverError: If a solve fails. Where diffcp has been imported, it is a `diffcp.SolverError` too.
        """
        try:
            return like(
                parameters, self._run(self._layer, parameters, solver_args, warm_start=warm_start)
            )
        except cvxpy.SolverError as error:
            if foreign := getattr(sys.modules.get("diffcp"), "SolverError", None):
                raise type("SolverError", (type(error), foreign), {})(*error.args) from None
            raise

    def with_status(
        self, *parameters: Tensor, solver_args: SolverArgs = None, warm_start: WarmStart = False
    ) -> tuple[tuple[Tensor, ...], Tensor]:
        """The variables and the status. A failed solve raises no error, and its derivatives are zero."""
        return like(
            parameters,
            self._run(self._layer.with_status, parameters, solver_args, warm_start=warm_start),
        )

    def with_details(
        self, *parameters: Tensor, solver_args: SolverArgs = None, warm_start: WarmStart = False
    ) -> tuple[tuple[Tensor, ...], Details]:
        """As `with_status`, but the second result has `status`, `centered`, `steps`, `value` and `state`."""
        found, details = self._run(
            self._layer.with_details, parameters, solver_args, warm_start=warm_start
        )
        state = jax.tree.map(Tensor.detach, details.state)  # It stays in float64.
        variables, details = like(parameters, (found, details._replace(state=None)))
        return variables, details._replace(state=state)

    def cold_start(self, *parameters: Tensor, solver_args: SolverArgs = None) -> Warm:
        """A state that, as a warm start, means none."""
        with torch.no_grad():
            return self._run(self._layer.cold_start, parameters, solver_args)

    @torch.compiler.disable
    def _run(
        self,
        method: Callable,
        parameters: tuple[Tensor, ...],
        solver_args: SolverArgs,
        **named: object,
    ) -> Any:
        for k, (tensor, most) in enumerate(zip(parameters, self._most_axes, strict=False)):
            if not isinstance(tensor, Tensor):
                raise _NoTensor(f"parameter {k} must be a tensor, got {type(tensor).__name__}")
            if tensor.ndim > most:
                raise InputError(
                    f"Invalid parameter dimensionality: parameter {k} may have one batch axis, no more"
                )
        device = working_device(parameters)
        inexact = [part if is_inexact(part) else part.to(device).double() for part in parameters]
        with_options = partial(method, solver_args=dict(solver_args or {}))
        return in_float64(with_options, tuple(inexact), named, may_change=False)


def _drop_foreign_buffers(
    module: torch.nn.Module, state: dict[str, Tensor], prefix: str, *_: object
) -> None:
    for name in _FOREIGN_BUFFERS:
        state.pop(prefix + name, None)
