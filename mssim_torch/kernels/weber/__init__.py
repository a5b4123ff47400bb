"""Sums of powers of Weberized errors. With a = 0 they are those of plain errors."""

from typing import Any

from torch import Tensor

from mssim_torch.kernels import fold, reduction
from mssim_torch.kernels.weber import eager
from mssim_torch.kernels.weber.eager import slope, transform
from mssim_torch.kernels.weber.spec import RELATIVE, Operands, Plan, Result
from mssim_torch.runtime import handover
from mssim_torch.runtime.dispatch import Operation
from mssim_torch.runtime.tensors import working_dtype

__all__ = ["RELATIVE", "Operands", "Plan", "loss", "plane_sums", "run", "slope", "transform"]

_operation = Operation(__name__, eager.run, ("numba", "triton"))


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    """One pass. Without gradients asked of it, its term is differentiable."""
    return _operation(operands, plan, want_x, want_y)


def plane_sums(operands: Operands, plan: Plan) -> handover.Outputs:
    """The sums and those of their weights, each `(N, C)`, differentiable."""
    return handover.evaluate(_RECIPE, operands, (plan, None))


def loss(operands: Operands, plan: Plan, how: str) -> Tensor:
    """Each image's weighted mean over its channels, reduced as `how` says."""
    return handover.evaluate(_RECIPE, operands, (plan, how))[0]


def _outputs(term: Tensor, operands: Operands, plan: Plan, how: str | None, slopes: bool) -> Any:
    dtype = working_dtype(operands.x, operands.y)
    if how is None:
        return reduction.added_up(term, dtype), None
    result = reduction.reduce(
        [term], reduction.Plan((1.0,), False, how, dtype, plan.backend), slopes
    )
    return (result.loss, None), None if result.slopes is None else result.slopes[0]


def _direct(operands: Operands, request: Any, want_x: bool, want_y: bool) -> Any:
    plan, how = request
    term, *gradients = _operation.run(operands, plan, want_x, want_y)
    outputs, slopes = _outputs(term, operands, plan, how, want_x or want_y)
    folding = fold.Plan(None, plan.backend)

    def deliver(saved: Operands, upstream: Tensor) -> Any:
        return [
            g if g is None else fold.finish(fold.Operands(g, image, upstream, slopes), folding)
            for g, image in zip(gradients, saved, strict=False)
        ]

    return outputs, deliver


def _composed(operands: Operands, request: Any) -> Any:
    plan, how = request
    return _outputs(run(operands, plan, False, False).term, operands, plan, how, False)[0]


_RECIPE = handover.Recipe(_direct, _composed)
