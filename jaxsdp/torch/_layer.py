"""A CVXPY model as a PyTorch module, with the interface of cvxpylayers."""

import sys
from collections.abc import Sequence
from functools import partial, reduce

import cvxpy
import torch
from torch import Tensor

from jaxsdp._errors import InputError
from jaxsdp.cvxpy._layer import CvxpyLayer as JaxLayer
from jaxsdp.cvxpy._layer import SolverArgs
from jaxsdp.torch._bridge import through_jax

_FOREIGN_BUFFERS = "P", "q", "A"  # that cvxpylayers saves in a checkpoint; they follow from the model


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
        self._layer = JaxLayer(problem, parameters, variables, solver, gp, verbose, canon_backend, solver_args)
        self._most_axes = [parameter.ndim + 1 for parameter in parameters]
        self.register_load_state_dict_pre_hook(_drop_foreign_buffers)

    @torch.compiler.disable
    def forward(
        self, *parameters: Tensor, solver_args: SolverArgs = None, warm_start: bool = False
    ) -> tuple[Tensor, ...]:
        """The optimal variables. They are found in float64, and come in the parameters' type and on their device.

        A parameter may have one leading batch axis. With `warm_start`, a call begins at the last such answer.

        Raises:
            InputError: If a parameter is no tensor, has the wrong shape, is NaN or breaks its attributes.
            cvxpy.SolverError: If a solve fails. Where diffcp has been imported, it is a `diffcp.SolverError` too.
        """
        for k, (tensor, most) in enumerate(zip(parameters, self._most_axes, strict=False)):
            if not isinstance(tensor, Tensor):
                raise _NoTensor(f"parameter {k} must be a tensor, got {type(tensor).__name__}")
            if tensor.ndim > most:
                raise InputError(f"Invalid parameter dimensionality: parameter {k} may have one batch axis, no more")
        wide = [tensor.to(torch.promote_types(tensor.dtype, torch.float64)) for tensor in parameters]
        try:
            results = through_jax(partial(self._layer, solver_args=solver_args, warm_start=warm_start), wide)
        except cvxpy.SolverError as error:
            if foreign := getattr(sys.modules.get("diffcp"), "SolverError", None):
                raise type("SolverError", (type(error), foreign), {})(*error.args) from None
            raise
        inexact = [tensor.dtype.to_real() for tensor in parameters if tensor.is_floating_point() or tensor.is_complex()]
        real = reduce(torch.promote_types, inexact) if inexact else torch.get_default_dtype()
        return tuple(
            part.to(torch.promote_types(real, torch.complex64) if part.is_complex() else real) for part in results
        )


def _drop_foreign_buffers(module: torch.nn.Module, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    for name in _FOREIGN_BUFFERS:
        state.pop(prefix + name, None)
