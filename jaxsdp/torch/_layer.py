"""`CvxpyLayer` makes a CVXPY model a PyTorch module, with the interface of cvxpylayers."""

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
from jaxsdp.torch._function import converted_like, in_float64
from jaxsdp.torch._tensors import is_inexact, working_device

# cvxpylayers saves these buffers in a checkpoint. They follow from the model, so they are ignored.
_FOREIGN_BUFFERS = "P", "q", "A"


class _NoTensor(InputError, AttributeError):
    """An argument is not a tensor. Programs for cvxpylayers expect an `AttributeError` for that."""


class CvxpyLayer(torch.nn.Module):
    """A differentiable module from a CVXPY model's parameters to its optimal variables.

    Args:
        problem: A `cvxpy.Problem` that follows CVXPY's rules for parameters, which are called DPP.
        parameters: All of the problem's parameters, in the order in which a call takes them.
        variables: The variables that a call returns, in that order. They may include the
            `dual_variables` of the problem's constraints.
        solver: This has no effect, unless it is a dict, which is then read as `solver_args`.
        gp: Whether the model is a geometric program.
        verbose: Whether CVXPY prints how it compiles the model.
        canon_backend: The back end with which CVXPY compiles the model.
        solver_args: Options of `jaxsdp.solve` for every call. Other solvers' names for the
            tolerance, the step limit and the time limit work too.

    Raises:
        InputError: If the model is not DPP, or the two lists do not match it.
        cvxpy.SolverError: If the model has integer variables.
    """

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
        """Solve the model at these values of its parameters, in float64.

        Args:
            parameters: A tensor for each of the layer's parameters. It may have one leading batch
                axis.
            solver_args: Options that override the layer's own for this call.
            warm_start: The `state` from an earlier call of `with_details`, or the result of
                `cold_start`. True begins at the answer of the last call that also had True.

        Returns:
            The optimal value of each of the layer's variables, in the parameters' precision and on
            their device.

        Raises:
            InputError: If a parameter is not a tensor, has the wrong shape, is NaN, or breaks an
                attribute such as `nonneg`.
            cvxpy.SolverError: If a solve fails. If diffcp has been imported, the error is a
                `diffcp.SolverError` too.
        """
        try:
            variables = self._run(self._layer, parameters, solver_args, warm_start=warm_start)
        except cvxpy.SolverError as error:
            diffcp_error = getattr(sys.modules.get("diffcp"), "SolverError", None)
            if diffcp_error is None:
                raise
            both = type("SolverError", (type(error), diffcp_error), {})
            raise both(*error.args) from None
        return converted_like(parameters, variables)

    def with_status(
        self, *parameters: Tensor, solver_args: SolverArgs = None, warm_start: WarmStart = False
    ) -> tuple[tuple[Tensor, ...], Tensor]:
        """Solve as `forward` does, but report a failure by its status and not by an error.

        The derivatives of a failed solve are zero.

        Args:
            parameters: A tensor for each of the layer's parameters, with any batch axis first.
            solver_args: Options that override the layer's own for this call.
            warm_start: A state to start from, or True, as in `forward`.

        Returns:
            The tuple of variables, and an integer tensor with the `Status` of each solve.
        """
        results = self._run(self._layer.with_status, parameters, solver_args, warm_start=warm_start)
        return converted_like(parameters, results)

    def with_details(
        self, *parameters: Tensor, solver_args: SolverArgs = None, warm_start: WarmStart = False
    ) -> tuple[tuple[Tensor, ...], Details]:
        """Solve as `with_status` does, and report more about each solve.

        Args:
            parameters: A tensor for each of the layer's parameters, with any batch axis first.
            solver_args: Options that override the layer's own for this call.
            warm_start: A state to start from, or True, as in `forward`.

        Returns:
            The tuple of variables, and a named tuple. That holds each solve's `status`, whether it
            is `centered` so that its derivatives can be trusted, its number of `steps`, the
            model's optimal `value`, and a `state` to pass to a later call as `warm_start`.
        """
        variables, details = self._run(
            self._layer.with_details, parameters, solver_args, warm_start=warm_start
        )
        state = jax.tree.map(Tensor.detach, details.state)  # The state stays in float64.
        variables, details = converted_like(parameters, (variables, details._replace(state=None)))
        return variables, details._replace(state=state)

    def cold_start(self, *parameters: Tensor, solver_args: SolverArgs = None) -> Warm:
        """Make a placeholder state that, as a `warm_start`, gives the solver's usual start.

        Args:
            parameters: Tensors with the shapes of those in the calls that will follow.
            solver_args: The options of those calls.

        Returns:
            A state with the shapes of the one that `with_details` would return.
        """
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
        """Check the tensors, and call a method of the JAX layer on them in float64."""
        # The JAX layer checks the number of parameters.
        for k, (tensor, most_axes) in enumerate(zip(parameters, self._most_axes, strict=False)):
            if not isinstance(tensor, Tensor):
                raise _NoTensor(f"parameter {k} must be a tensor, got {type(tensor).__name__}")
            if tensor.ndim > most_axes:
                raise InputError(
                    "Invalid parameter dimensionality: "
                    f"parameter {k} may have one batch axis, no more"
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
