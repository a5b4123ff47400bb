"""Sums of powers of Weberized errors. With a = 0 they are those of plain errors."""

from typing import NamedTuple

from torch import Tensor

from mssim_torch.kernels import fold, reduction
from mssim_torch.kernels.weber import eager
from mssim_torch.kernels.weber.eager import slope, transform
from mssim_torch.kernels.weber.spec import RELATIVE, Operands, Plan, Result
from mssim_torch.runtime import closed_form
from mssim_torch.runtime.closed_form import Backward, Gradients, Outputs, Recipe
from mssim_torch.runtime.dispatch import Operation
from mssim_torch.runtime.tensors import working_dtype

__all__ = ["RELATIVE", "Operands", "Plan", "loss", "plane_sums", "run", "slope", "transform"]

_operation: Operation[Operands, Plan, Result] = Operation(__name__, eager.run, ("numba", "triton"))


class _Request(NamedTuple):
    plan: Plan
    reduction: str | None  # None leaves each plane's sum


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    """One pass. Without gradients asked of it, its term is differentiable."""
    return _operation(operands, plan, want_x, want_y)


def plane_sums(operands: Operands, plan: Plan) -> Outputs:
    """The sums and beside them their masses, each `(N, C)`, differentiable."""
    return closed_form.evaluate(_RECIPE, operands, _Request(plan, None))


def loss(operands: Operands, plan: Plan, how: str) -> Tensor:
    """Each image's weighted mean over its channels, reduced as `how` says."""
    return closed_form.evaluate(_RECIPE, operands, _Request(plan, how)).value


def _reduced(
    term: Tensor, operands: Operands, request: _Request, want_slopes: bool
) -> tuple[Outputs, Tensor | None]:
    """The outputs, and the value's slope by each plane's sum unless that is 1."""
    dtype = working_dtype(operands.x, operands.y)
    if request.reduction is None:
        return Outputs(*reduction.added_up(term, dtype)), None
    plan = reduction.Plan((1.0,), False, request.reduction, dtype, request.plan.backend)
    result = reduction.reduce([term], plan, want_slopes)
    return Outputs(result.loss), None if result.slopes is None else result.slopes[0]


def _fused(
    operands: Operands, request: _Request, want_x: bool, want_y: bool
) -> tuple[Outputs, Backward[Operands]]:
    """One pass gives the sums with their gradients, which backward scales."""
    term, grad_x, grad_y = _operation.run(operands, request.plan, want_x, want_y)
    outputs, slopes = _reduced(term, operands, request, want_x or want_y)
    folding = fold.Plan(None, request.plan.backend)

    def scale(saved: Operands, upstream: Tensor) -> Gradients:
        x = y = None
        if grad_x is not None:
            x = fold.finish(fold.Operands(grad_x, saved.x, upstream, slopes), folding)
        if grad_y is not None:
            y = fold.finish(fold.Operands(grad_y, saved.y, upstream, slopes), folding)
        return Gradients(x, y)

    return outputs, scale


def _composed(operands: Operands, request: _Request) -> Outputs:
    outputs, _ = _reduced(run(operands, request.plan, False, False).term, operands, request, False)
    return outputs


_RECIPE = Recipe(_fused, _composed)
